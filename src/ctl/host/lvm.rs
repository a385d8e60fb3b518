//! A volume group of this machine, through the real `lvm`.

use std::path::PathBuf;

use serde_json::Value;

use super::tool::Tool;
use crate::error::Result;

const LVM: Tool = Tool { program: "lvm", package: "lvm2" };

/// Sizes are in bytes.
#[derive(Clone, Debug, Default)]
pub struct Group {
    pub free: u64,
    pub extent: u64,
    pub volumes: Vec<(String, u64)>,
}

/// `verb` is lvm's command.
pub fn run(verb: &str, arguments: &[&str]) -> Result<Vec<u8>> {
    let mut command = LVM.command();
    command.arg(verb).args(arguments).env("LC_ALL", "C").env("LVM_SUPPRESS_FD_WARNINGS", "1");
    LVM.run(&mut command, &format!("run {verb} {}", arguments.last().unwrap_or(&"")))
}

pub fn read(group: &str) -> Result<Group> {
    let fields = "--options=vg_free,vg_extent_size,lv_name,lv_size";
    let printed = run("vgs", &["--reportformat=json", "--units=b", "--nosuffix", fields, group])?;
    parse(&printed).ok_or_else(|| {
        error!(Invalid, "lvm's report on {group} cannot be read").advice("install lvm 2.02.158 or later")
    })
}

/// The report has a row for each volume, or one row for a group that has none.
fn parse(printed: &[u8]) -> Option<Group> {
    let report: Value = serde_json::from_slice(printed).ok()?;
    let rows = report.pointer("/report/0")?.as_object()?.values().find_map(Value::as_array)?;
    let number = |row: &Value, key: &str| row[key].as_str()?.parse().ok();
    let volume = |row: &Value| {
        Some((row["lv_name"].as_str().filter(|it| !it.is_empty())?.into(), number(row, "lv_size")?))
    };
    let first = rows.first()?;
    Some(Group {
        free: number(first, "vg_free")?,
        extent: number(first, "vg_extent_size").filter(|&size| size > 0)?,
        volumes: rows.iter().filter_map(volume).collect(),
    })
}

pub fn device(group: &str, volume: &str) -> PathBuf {
    format!("/dev/mapper/{}-{}", group.replace('-', "--"), volume.replace('-', "--")).into()
}
