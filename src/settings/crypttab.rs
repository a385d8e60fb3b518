//! /etc/crypttab. It may be the real system's too, so a fault counts only in a line that the boot needs.

use super::raspberry_pi::{DATA_HOLDERS, ROOT_HOLDERS};
use super::{CRYPTTAB, Luks, Settings};
use crate::error::Result;
use crate::files::Files;
use crate::format::{columns, text};

const MARKS: [&str; 2] = ["initramfs", "x-initrd.attach"];

impl Settings {
    pub(super) fn read_crypttab(&mut self, initramfs: &dyn Files) -> Result<()> {
        let bytes = initramfs.read(CRYPTTAB)?.unwrap_or_default();
        for line in text::lines(CRYPTTAB, &bytes)? {
            let columns = columns::split(&line.text);
            match self.add_crypttab_line(&line, &columns).map_err(|error| line.locate(error)) {
                Err(error) if MARKS.iter().any(|mark| line.text.contains(mark)) => return Err(error),
                Err(error) => self.unread_luks.push((columns.first().cloned().unwrap_or_default(), error)),
                Ok(()) => {}
            }
        }
        Ok(())
    }

    fn add_crypttab_line(&mut self, line: &text::Line, columns: &[String]) -> Result<()> {
        let column = |index: usize| columns.get(index).map_or("", String::as_str);
        if !(2..=4).contains(&columns.len()) {
            return Err(error!(Invalid, "{} columns, where 2 to 4 belong", columns.len())
                .advice("write NAME DEVICE KEY OPTIONS, with \\040 or quotes for a space, and no space among the options"));
        }
        let mut luks = Luks::new(column(0), column(1))?;
        if self.luks.iter().any(|earlier| earlier.name == luks.name) {
            return Err(error!(Invalid, "{} is listed twice", luks.name).advice("remove one of the lines"));
        }
        luks.set_key(column(2));
        let unknown = luks.set_options(column(3));
        match &unknown {
            Ok(unknown) => {
                luks.unknown_options =
                    unknown.iter().map(|it| format!("{line}: unknown option {it}")).collect()
            }
            // It stays listed, so that no volume in the clear can stand in for it.
            Err(error) => luks.unsupported = Some(line.locate(error.clone())),
        }
        self.luks.push(luks);
        unknown.map(drop)
    }

    pub(super) fn settle_crypttab(&mut self) -> Result<()> {
        for (name, error) in &self.unread_luks {
            let is_needed = ROOT_HOLDERS.iter().chain(&DATA_HOLDERS).any(|holder| holder == name)
                || self.devices().iter().any(|device| device.is_within(name));
            if is_needed {
                return Err(error.clone());
            }
            self.unheeded.push(format!("{}; leaving that volume to the real system", error.cause()));
        }
        Ok(())
    }
}
