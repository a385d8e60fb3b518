//! The lines by which a boot tells a program on its console how it has gone: `slotinit: `, a keyword, and
//! free text. Every release has written them, and docs/formats.md promises that they stay.

/// Starts every message of the init's.
pub const TAG: &str = "slotinit: ";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// The root has been chosen.
    Booting,
    Degraded,
    /// Its further lines are indented.
    Failed,
    /// The real init is about to run.
    Starting,
}

impl Event {
    pub const fn keyword(self) -> &'static str {
        match self {
            Self::Booting => "booting ",
            Self::Degraded => "degraded: ",
            Self::Failed => "boot failed: ",
            Self::Starting => "starting ",
        }
    }
}

/// A line of a console, as far as it is the init's.
#[cfg(any(feature = "ctl", test))]
#[derive(Debug, PartialEq, Eq)]
pub enum Line<'a> {
    Record(Event, &'a str),
    /// Any other message. Its words may change.
    Message,
    /// It belongs to the message before it.
    Continuation(&'a str),
}

/// `None` for a line of the kernel's or of another program's.
#[cfg(any(feature = "ctl", test))]
pub fn parse(line: &str) -> Option<Line<'_>> {
    let Some((_, message)) = line.split_once(TAG) else {
        let after_time = line.split_once("] ").map_or(line, |(_, rest)| rest);
        return after_time.strip_prefix("  ").map(Line::Continuation);
    };
    let record = |event: Event| Some(Line::Record(event, message.strip_prefix(event.keyword())?));
    let events = [Event::Booting, Event::Degraded, Event::Failed, Event::Starting];
    Some(events.into_iter().find_map(record).unwrap_or(Line::Message))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lines_of_every_release_are_read() {
        for (line, expected) in [
            ("[ 1.0] init[1]: slotinit: booting slot a", Some(Line::Record(Event::Booting, "slot a"))),
            ("slotinit: degraded: no data", Some(Line::Record(Event::Degraded, "no data"))),
            ("[ 1.0] slotinit: boot failed: no init", Some(Line::Record(Event::Failed, "no init"))),
            ("[ 1.0]   put one there", Some(Line::Continuation("put one there"))),
            ("[ 1.0] init[1]: slotinit: starting /init", Some(Line::Record(Event::Starting, "/init"))),
            ("slotinit: vda: slotinit: boot failed: a label", Some(Line::Message)),
            ("[ 1.0] starting udev", None),
        ] {
            assert_eq!(parse(line), expected, "{line}");
        }
    }
}
