//! The kinds of value that settings take.

use crate::error::Result;

/// One of `choices`, in any case.
pub fn choice<T: Copy>(value: &str, choices: &[(&str, T)]) -> Result<T> {
    match choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(value)) {
        Some(&(_, chosen)) => Ok(chosen),
        None => Err(not_among(value, choices.iter().map(|(name, _)| *name))),
    }
}

fn not_among<'a>(value: &str, names: impl Iterator<Item = &'a str>) -> crate::error::Error {
    error!(Invalid, "`{value}` is not a value that it takes")
        .advice(format!("use one of: {}", names.collect::<Vec<_>>().join(", ")))
}

/// In any of the spellings that systemd takes.
pub fn boolean(value: &str) -> Result<bool> {
    match value.to_ascii_lowercase().as_str() {
        "yes" | "y" | "true" | "on" | "1" => Ok(true),
        "no" | "n" | "false" | "off" | "0" => Ok(false),
        _ => Err(not_among(value, ["yes", "no"].into_iter())),
    }
}

pub fn number<T: TryFrom<u64>>(value: &str) -> Result<T> {
    value.parse::<u64>().ok().and_then(|number| number.try_into().ok()).ok_or_else(|| not_a_number(value))
}

fn not_a_number(value: &str) -> crate::error::Error {
    error!(Invalid, "`{value}` is not a whole number in range").advice("give one, in decimal digits")
}

/// `90`, `90s` or `2min`.
pub fn seconds(value: &str) -> Result<u32> {
    let digits = value.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let scale = match value.strip_prefix(digits) {
        Some("" | "s" | "sec") => Some(1),
        Some("m" | "min") => Some(60),
        _ => None,
    };
    let seconds =
        number::<u32>(digits.trim_end()).ok().zip(scale).and_then(|(count, scale)| count.checked_mul(scale));
    seconds.ok_or_else(|| error!(Invalid, "`{value}` is not a time").advice("give whole seconds, such as 30"))
}

/// A path that starts with `/` and has no empty, `.` or `..` part, and is not `/` itself.
pub fn path(value: &str) -> Result<String> {
    let parts: Vec<&str> = value.split('/').filter(|part| !matches!(*part, "" | ".")).collect();
    if parts.is_empty() || parts.contains(&"..") {
        return Err(
            error!(Invalid, "`{value}` is not a path below /").advice("name a directory, without `..`")
        );
    }
    Ok(format!("/{}", parts.join("/")))
}

/// The `name` and `value` of each part of `a,b=c`.
pub fn options(list: &str) -> impl Iterator<Item = (&str, &str)> {
    let parts = list.split(',').filter(|option| !option.is_empty());
    parts.map(|option| option.split_once('=').unwrap_or((option, "")))
}
