//! What a boot did, and its form in `status.json`.

use crate::error::Error;
use crate::format::failed_boots::FailedBoot;
use crate::layout::{Root, Rules};
use crate::plan::StepKind;
use crate::settings::Settings;

#[derive(Default)]
pub struct Report {
    pub layout: &'static str,
    pub slot: Option<String>,
    pub bootname: Option<String>,
    pub verified: bool,
    pub degraded: Vec<Error>,
    /// The reasons among those that lie in the data, and not in this slot.
    pub data_faults: Vec<String>,
    pub warnings: Vec<String>,
    pub failed_boots: Vec<FailedBoot>,
    /// Each purpose, and its device's path.
    pub devices: Vec<(&'static str, String)>,
    /// Each step's kind, name and microseconds.
    pub steps: Vec<(StepKind, String, u64)>,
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

    /// Why the boot is degraded, a line for each reason.
    pub fn reasons(&self) -> Vec<&str> {
        self.degraded.iter().map(Error::cause).collect()
    }

    /// Both times are microseconds since the kernel started.
    pub fn json(&self, started: u64, finished: u64) -> String {
        let optional = |text: &Option<String>| text.as_deref().map_or("null".into(), quoted);
        let step =
            |(_, name, time): &(_, String, u64)| object([("name", quoted(name)), ("us", time.to_string())]);
        let failed_boot = |boot: &FailedBoot| {
            object([
                ("slot", optional(&boot.slot)),
                ("image", optional(&boot.image)),
                ("time", boot.time.to_string()),
                ("message", quoted(&boot.message)),
                ("count", boot.count.to_string()),
            ])
        };
        let status = object([
            ("version", "1".into()),
            ("layout", quoted(self.layout)),
            ("slot", optional(&self.slot)),
            ("bootname", optional(&self.bootname)),
            ("verified", self.verified.to_string()),
            ("degraded", array(self.reasons().into_iter().map(quoted))),
            ("data_faults", array(self.data_faults.iter().map(|reason| quoted(reason)))),
            ("failed_boots", array(self.failed_boots.iter().map(failed_boot))),
            ("warnings", array(self.warnings.iter().map(|warning| quoted(warning)))),
            ("devices", object(self.devices.iter().map(|(key, path)| (*key, quoted(path))))),
            ("started_us", started.to_string()),
            ("finished_us", finished.to_string()),
            ("steps", array(self.steps.iter().map(step))),
        ]);
        status + "\n"
    }
}

fn array(values: impl Iterator<Item = String>) -> String {
    format!("[{}]", Vec::from_iter(values).join(","))
}

fn object<'k>(fields: impl IntoIterator<Item = (&'k str, String)>) -> String {
    let fields = fields.into_iter().map(|(key, value)| format!("{}:{value}", quoted(key)));
    format!("{{{}}}", Vec::from_iter(fields).join(","))
}

fn quoted(text: &str) -> String {
    let escaped = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        _ if c.is_control() => format!("\\u{:04x}", u32::from(c)),
        _ => c.into(),
    };
    format!("\"{}\"", String::from_iter(text.chars().map(escaped)))
}

#[cfg(all(test, feature = "ctl"))]
mod tests {
    use super::*;

    #[test]
    fn any_reason_stays_one_json_string() {
        crate::testing::property::check(300, |random| {
            let reason = random.text(&["\"", "\\", "\n", "\0", "\u{9b}", "é", "😀", "\",\"x"], 8);
            let report = Report { degraded: vec![error!(Invalid, "{reason}")], ..Report::default() };
            let parsed: serde_json::Value = serde_json::from_str(&report.json(1, 2)).unwrap();
            assert_eq!(parsed["degraded"], serde_json::json!([reason]));
        });
    }
}
