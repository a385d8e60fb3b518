//! The verdict on a boot, from what its console shows.

use std::time::{Duration, Instant};

use crate::ctl::host::qemu::{Heard, Running};
use crate::format::console_record::{self, Event, Line};

// The kernel has no other way to say these three things.
const RUNS_INIT: &str = "Run /init";
const POWERS_OFF: &str = "reboot: Power down";
const PANIC: &str = "Kernel panic";
/// An init that cannot start, or ends at once, has done so by then.
const SETTLING: Duration = Duration::from_secs(3);
/// Under KVM a kernel has long reached its initramfs by then.
const KVM_TIMEOUT: Duration = Duration::from_secs(8);
const MAX_KEPT: usize = 1 << 20;
const SHOWN_LINES: usize = 20;

#[derive(Default)]
pub struct Console {
    text: String,
    /// The root, and why it was chosen.
    pub choice: Option<String>,
    pub init: Option<String>,
    pub degraded: Vec<String>,
    /// The init's message, a line each.
    pub failure: Vec<String>,
    has_reached_initramfs: bool,
    has_panicked: bool,
    /// How much of `text` has been looked at.
    read: usize,
}

#[derive(PartialEq)]
pub enum Ending {
    Reached,
    /// The machine reset or powered off, or QEMU would not start.
    Stopped,
    TimedOut,
    /// KVM is there, but runs no kernel.
    KvmUnusable,
}

impl Console {
    pub fn watch(qemu: &Running, until: Option<&str>, limit: Duration, tests_kvm: bool) -> (Self, Ending) {
        let (start, mut console, mut settled) = (Instant::now(), Self::default(), None);
        let ending = loop {
            let is_doubted = tests_kvm && !console.has_reached_initramfs;
            let timeout = if is_doubted { limit.min(KVM_TIMEOUT) } else { limit };
            let is_sound = console.failure.is_empty() && !console.has_panicked;
            match qemu.listen(settled.filter(|_| is_sound).unwrap_or(start + timeout)) {
                Heard::Text(text) => console.take(&text),
                _ if is_doubted => break Ending::KvmUnusable,
                Heard::Silence if is_sound && settled.is_some() => break Ending::Reached,
                Heard::Silence => break Ending::TimedOut,
                Heard::End => break Ending::Stopped,
            }
            match until {
                Some(text) if console.text.contains(text) => break Ending::Reached,
                None if console.init.is_some() => settled = settled.or(Some(Instant::now() + SETTLING)),
                _ => {}
            }
        };
        // An init may do its work and power off.
        let has_finished = ending == Ending::Stopped
            && until.is_none()
            && console.init.is_some()
            && console.text.contains(POWERS_OFF);
        let ending = if has_finished && console.failure.is_empty() { Ending::Reached } else { ending };
        (console, ending)
    }

    fn take(&mut self, more: &str) {
        if self.read > MAX_KEPT {
            self.text.drain(..self.read);
            self.read = 0;
        }
        self.text += more;
        while let Some((line, _)) = self.text.get(self.read..).and_then(|rest| rest.split_once('\n')) {
            let line = line.to_owned();
            self.read += line.len() + 1;
            self.take_line(&line);
        }
    }

    fn take_line(&mut self, line: &str) {
        self.has_panicked |= line.contains(PANIC);
        let ours = console_record::parse(line);
        self.has_reached_initramfs |=
            matches!(ours, Some(Line::Record(..) | Line::Message)) || line.contains(RUNS_INIT);
        match ours {
            Some(Line::Record(Event::Booting, root)) => self.choice = Some(root.into()),
            Some(Line::Record(Event::Degraded, reason)) => self.degraded.push(reason.into()),
            Some(Line::Record(Event::Failed, cause)) => self.failure.push(cause.into()),
            Some(Line::Record(Event::Starting, init)) => self.init = Some(init.into()),
            Some(Line::Continuation(detail)) if !self.failure.is_empty() => self.failure.push(detail.into()),
            _ => {}
        }
    }

    pub fn last_lines(&self) -> Vec<&str> {
        // A panic's stack would crowd out what led to it.
        let end = self.text.find(PANIC).and_then(|at| Some(at + self.text.get(at..)?.find('\n')?));
        let lines =
            Vec::from_iter(self.text.get(..end.unwrap_or(self.text.len())).unwrap_or_default().lines());
        lines.get(lines.len().saturating_sub(SHOWN_LINES)..).unwrap_or_default().into()
    }
}
