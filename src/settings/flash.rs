//! `ubi.mtd=`: the raw flash that UBI is to be put on.

use super::Settings;
use super::value::number;
use crate::error::Result;
use crate::format::cmdline;
use crate::format::modules::directives;

#[derive(Debug, PartialEq, Eq)]
pub struct Attachment {
    /// A number, a name or a path.
    pub mtd: String,
    /// In bytes. 0 for UBI's own choice, as is the next.
    pub header_offset: i32,
    pub bad_blocks_per_1024: i16,
    /// -1 for the first that is free.
    pub ubi_number: i32,
    pub has_fastmap: bool,
    pub reserves_pool: bool,
}

impl Attachment {
    fn parse(text: &str) -> Result<Self> {
        let fields: Vec<&str> = text.split(',').collect();
        let field = |index: usize| fields.get(index).copied().filter(|field| !field.is_empty());
        let numeric = |index| field(index).map_or(Ok(0), size);
        Ok(Self {
            mtd: field(0).unwrap_or_default().into(),
            header_offset: numeric(1)?,
            bad_blocks_per_1024: field(2).map_or(Ok(0), number)?,
            ubi_number: field(3).filter(|&number| number != "-1").map_or(Ok(-1), number)?,
            has_fastmap: numeric(4)? != 0,
            reserves_pool: numeric(5)? != 0,
        })
    }
}

/// `2048`, `0x800`, `2K` or `2KiB`.
fn size(text: &str) -> Result<i32> {
    let hex = text.strip_prefix("0x").and_then(|digits| i32::from_str_radix(digits, 16).ok());
    match (hex, text.trim_end_matches("iB").strip_suffix('K')) {
        (Some(bytes), _) => Ok(bytes),
        (None, Some(kibibytes)) => number::<u16>(kibibytes).map(|count| i32::from(count) << 10),
        (None, None) => number(text),
    }
}

impl Settings {
    /// Every value of one of the ubi module's parameters, from modprobe.d and the command line.
    pub fn ubi_parameters(&self, name: &str) -> Vec<String> {
        let options =
            directives(&self.modules.rules, "options ").into_iter().filter(|(module, _)| *module == "ubi");
        let in_rules = options.flat_map(|(_, options)| cmdline::words(options.as_bytes()));
        let mut values: Vec<String> =
            in_rules.filter(|word| word.name == name).filter_map(|word| word.value).collect();
        values.extend(self.values(&format!("ubi.{name}")).map(String::from));
        values
    }

    /// The kernel goes on past a bad value too, and the root may be elsewhere.
    pub(super) fn settle_flash(&mut self) {
        for value in self.ubi_parameters("mtd") {
            match Attachment::parse(&value) {
                Ok(attachment) => self.flash.push(attachment),
                Err(error) => self.warnings.push(format!("ignored ubi.mtd={value}: {}", error.cause())),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::files::fake::Tree;

    #[test]
    fn each_field_is_read_as_the_kernel_reads_it_and_the_module_gets_none() {
        let rules = Tree(&[("/etc/modprobe.d/a.conf", "options ubi mtd=first fm_autoconvert=1")]);
        let settings =
            Settings::load(b"ubi.mtd=4,2KiB,25,5,1 ubi.mtd=x,0x800 ubi.mtd=y,z ubi.block=0,1", &rules)
                .unwrap();
        let fields = |it: &Attachment| {
            (it.mtd.clone(), it.header_offset, it.bad_blocks_per_1024, it.ubi_number, it.has_fastmap)
        };
        assert_eq!(
            Vec::from_iter(settings.flash.iter().map(fields)),
            [
                ("first".into(), 0, 0, -1, false),
                ("4".into(), 2048, 25, 5, true),
                ("x".into(), 2048, 0, -1, false)
            ]
        );
        assert_eq!(settings.warnings, ["ignored ubi.mtd=y,z: `z` is not a whole number in range"]);
        assert_eq!(settings.module_parameters("ubi"), "fm_autoconvert=\"1\" ");
    }
}
