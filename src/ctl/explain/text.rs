//! A rehearsal for people: the disks, the steps, the mounts and the verdict.

use clap::builder::styling::{AnsiColor, Style};

use super::machine::Taken;
use super::mounts::Mounted;
use super::rehearsal::{End, Rehearsal};
use super::stack::{self, Layer};
use crate::ctl::output::{self, BOLD, RED, YELLOW, paint, size};
use crate::error::Plain;
use crate::error::{Error, Result};
use crate::plan::is_within;
use crate::sequence::report::Report;

const GREEN: Style = AnsiColor::Green.on_default().bold();
const NORMAL: Style = Style::new();

/// A line of a table.
struct Row(Style, Vec<String>);

pub fn print(rehearsal: &Rehearsal) -> Result<()> {
    let verdict = match &rehearsal.end {
        End::Fails(error) => return print_failure(rehearsal, "boot failed", error),
        End::Waits(error) => return print_failure(rehearsal, "waiting without limit", error),
        End::Unknown => paint(YELLOW, "No fault so far, but the rest of the boot is unchecked."),
        End::Boots(init) => success(rehearsal, init),
    };
    let mut disks = Vec::new();
    stack::of(rehearsal).iter().for_each(|disk| draw_layer(disk, "", "", &rehearsal.report, &mut disks));
    let mut mounts = Vec::new();
    draw_mounts(&rehearsal.mounts.of_root(), None, &mut mounts);
    let sections = [
        ("Disks", disks),
        ("Steps", rehearsal.steps.iter().map(step).collect()),
        ("Mounts", mounts),
        ("Warnings", lines(YELLOW, &rehearsal.warnings)),
        ("Unchecked", lines(NORMAL, &rehearsal.unchecked)),
    ];
    for (title, rows) in sections.iter().filter(|(_, rows)| !rows.is_empty()) {
        output::print(format_args!("{}\n{}\n", paint(BOLD, title), table(rows)))?;
    }
    output::print(format_args!("{verdict}\n"))
}

/// Stdout gets the boot's own words, and nothing else.
fn print_failure(rehearsal: &Rehearsal, what: &str, error: &Error) -> Result<()> {
    rehearsal.warnings.iter().for_each(output::warn);
    output::print(format_args!("{} {error}\n", paint(RED, format_args!("slotinit: {what}:"))))
}

fn success(Rehearsal { report, unchecked, .. }: &Rehearsal, init: &str) -> String {
    let root = match &report.slot {
        Some(slot) => format!("slot {slot}"),
        None => report.device("system").cloned().unwrap_or_default(),
    };
    let verified = if report.verified { ", verified" } else { "" };
    let (style, state) = if report.degraded.is_empty() { (GREEN, "") } else { (YELLOW, ", DEGRADED") };
    let proviso = if unchecked.is_empty() { "" } else { ", if what is unchecked is in order" };
    let verdict = format!("Boots {root} (layout {}{verified}{state}) into {init}{proviso}.", report.layout);
    paint(style, Plain(&verdict))
}

/// What starts a child's own line, and the lines of its children.
fn branch(indent: &str, is_last: bool) -> (String, String) {
    let (own, below) = if is_last { ("└─", "  ") } else { ("├─", "│ ") };
    (format!("{indent}{own}"), format!("{indent}{below}"))
}

fn draw_layer(layer: &Layer, lead: &str, indent: &str, report: &Report, rows: &mut Vec<Row>) {
    let name = layer.path.rsplit('/').next().unwrap_or_default();
    let mut contents = layer.contents.unwrap_or("-").to_string();
    contents.extend(layer.contents_label.iter().map(|label| format!(" \"{label}\"")));
    let uses: Vec<String> = layer.uses.iter().filter_map(|key| purpose(key, report)).collect();
    let cells = vec![
        format!("{lead}{name}"),
        layer.label.clone().unwrap_or_default(),
        format!("{:>10}", size(layer.size)),
        contents,
        uses.join(", "),
    ];
    rows.push(Row(if layer.uses.contains(&"system") { GREEN } else { NORMAL }, cells));
    for (done, child) in (1..).zip(&layer.children) {
        let (lead, indent) = branch(indent, done == layer.children.len());
        draw_layer(child, &lead, &indent, report, rows);
    }
}

/// A key among the status's devices, in words.
fn purpose(key: &str, report: &Report) -> Option<String> {
    Some(match (key, &report.slot) {
        ("system", Some(slot)) => format!("◀ active slot {slot}"),
        ("system", None) => "◀ root".into(),
        ("root", _) if report.verified => "verified by dm-verity".into(),
        ("hash", _) => "hash tree".into(),
        ("boot", _) => "active boot files".into(),
        ("other_system", _) => "other slot".into(),
        ("data", _) => "data".into(),
        _ => return None,
    })
}

fn step(step: &Taken) -> Row {
    let (style, mark) = match step {
        Taken { has_failed: true, .. } => (YELLOW, '✗'),
        Taken { is_checked: false, .. } => (NORMAL, '?'),
        _ => (NORMAL, '✓'),
    };
    Row(style, vec![format!("{mark} {}", step.name), step.why.clone()])
}

/// Draws the first of `mounts` with those that lie in it, and then the others beside it.
fn draw_mounts(mounts: &[&Mounted], indent: Option<&str>, rows: &mut Vec<Row>) {
    let [mount, rest @ ..] = mounts else { return };
    let (inside, beside): (Vec<_>, Vec<_>) =
        rest.iter().partition(|it| is_within(&it.at.path, &mount.at.path));
    let (lead, below) = indent.map(|indent| branch(indent, beside.is_empty())).unwrap_or_default();
    let target = format!("{lead}{}", mount.at.path);
    // The options belong to the file system, so the binds of its directories do not repeat them.
    let has_options = mount.directory == "/" || indent.is_none();
    let options = if has_options { mount.options.clone() } else { String::new() };
    rows.push(Row(NORMAL, vec![target, mount.source(), mount.fstype.clone(), options]));
    draw_mounts(&inside, Some(&below), rows);
    draw_mounts(&beside, indent, rows);
}

fn lines(style: Style, messages: &[String]) -> Vec<Row> {
    messages.iter().flat_map(|message| message.lines()).map(|line| Row(style, vec![line.into()])).collect()
}

/// Lines the columns up. Much of the text comes from a disk, so all of it is made plain.
fn table(rows: &[Row]) -> String {
    let width = |column: usize| {
        let cells = rows.iter().filter_map(|row| row.1.get(column));
        cells.map(|cell| Plain(cell).to_string().chars().count()).max().unwrap_or(0)
    };
    let line = |Row(style, cells): &Row| {
        let used = cells.iter().enumerate().filter(|(column, _)| width(*column) > 0);
        let padded = used.map(|(column, cell)| format!("  {:1$}", Plain(cell).to_string(), width(column)));
        paint(*style, padded.collect::<String>().trim_end()) + "\n"
    };
    rows.iter().map(line).collect()
}
