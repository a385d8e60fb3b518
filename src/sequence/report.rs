//! What a boot did, and its form in `status.json`.

use std::fmt::{self, Display, Formatter, Write};

use crate::layout::{Root, Rules};
use crate::settings::Settings;

#[derive(Default)]
pub struct Report {
    pub layout: &'static str,
    pub slot: Option<String>,
    pub bootname: Option<String>,
    pub verified: bool,
    pub degraded: Vec<String>,
    pub warnings: Vec<String>,
    /// Each purpose, and its device's path.
    pub devices: Vec<(&'static str, String)>,
    /// Each step's name and microseconds.
    pub steps: Vec<(String, u64)>,
}

impl Report {
    pub(super) fn describe(&mut self, settings: &Settings, root: &Root, rules: &Rules) {
        self.layout = root.layout.name();
        self.slot = root.name.clone();
        self.bootname = root.slot.map(|slot| settings.slots.bootname(slot));
        self.verified = root.verified.is_some();
        self.devices = vec![
            ("disk", format!("/dev/{}", root.volume.disk)),
            ("root", root.device(rules, settings)),
            ("system", root.volume.path.clone()),
        ];
        self.devices.extend(root.verified.iter().map(|verified| ("hash", verified.hashes.path.clone())));
    }

    /// The path of the device that has this purpose.
    #[cfg(feature = "ctl")]
    pub fn device(&self, purpose: &str) -> Option<&String> {
        self.devices.iter().find(|(key, _)| *key == purpose).map(|(_, path)| path)
    }

    /// Both times are microseconds since the kernel started.
    pub fn json(&self, started: u64, finished: u64) -> String {
        let list = |items: &mut dyn Iterator<Item = String>| items.collect::<Vec<_>>().join(",");
        let texts = |texts: &[String]| list(&mut texts.iter().map(|text| Quoted(text).to_string()));
        let optional =
            |text: &Option<String>| text.as_deref().map_or("null".into(), |text| Quoted(text).to_string());
        format!(
            "{{\"version\":1,\"layout\":{},\"slot\":{},\"bootname\":{},\"verified\":{},\"degraded\":[{}],\
             \"warnings\":[{}],\"devices\":{{{}}},\"started_us\":{started},\"finished_us\":{finished},\"steps\":[{}]}}\n",
            Quoted(self.layout),
            optional(&self.slot),
            optional(&self.bootname),
            self.verified,
            texts(&self.degraded),
            texts(&self.warnings),
            list(&mut self.devices.iter().map(|(key, path)| format!("{}:{}", Quoted(key), Quoted(path)))),
            list(
                &mut self
                    .steps
                    .iter()
                    .map(|(name, time)| format!("{{\"name\":{},\"us\":{time}}}", Quoted(name)))
            ),
        )
    }
}

/// A JSON string.
struct Quoted<'a>(&'a str);

impl Display for Quoted<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        f.write_char('"')?;
        self.0.chars().try_for_each(|c| match c {
            '"' | '\\' => write!(f, "\\{c}"),
            _ if c.is_control() => write!(f, "\\u{:04x}", u32::from(c)),
            _ => f.write_char(c),
        })?;
        f.write_char('"')
    }
}

#[cfg(all(test, feature = "ctl"))]
mod tests {
    use super::*;

    #[test]
    fn any_reason_stays_one_json_string() {
        crate::testing::property::check(300, |random| {
            let reason = random.text(&["\"", "\\", "\n", "\0", "\u{9b}", "é", "😀", "\",\"x"], 8);
            let report = Report { degraded: vec![reason.clone()], ..Report::default() };
            let parsed: serde_json::Value = serde_json::from_str(&report.json(1, 2)).unwrap();
            assert_eq!(parsed["degraded"], serde_json::json!([reason]));
        });
    }
}
