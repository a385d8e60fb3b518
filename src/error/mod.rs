//! The one error type: a cause that names its object, what was seen, and what to try.

mod plain;

use std::{fmt, io};

pub use plain::Plain;
use rustix::io::Errno;

/// The log target of a record that holds a whole error, and so is plain already.
const WHOLE_ERROR: &str = "error";

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What a caller may do about an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Not there. A device may yet appear, so this is the only kind worth waiting on.
    Missing,
    /// More than one candidate fits, and we never guess.
    Ambiguous,
    /// Malformed, damaged or contradictory.
    Invalid,
    /// Well formed, but beyond this build.
    Unsupported,
    /// A key that opens no keyslot. Another key might.
    #[cfg(feature = "luks")]
    WrongKey,
    /// A system call failed.
    System,
    /// No fault of the boot's: a dry run has come to something that only the real one can know.
    Unchecked,
}

/// What lies behind an error, where a caller acts on more than its [`Kind`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reason {
    /// Nothing has been written to the slot.
    EmptySlot,
    /// No device has this path.
    NoDevice(String),
    /// A system call gave this.
    Os(Errno),
    /// The volume holds nothing that can be mounted or opened.
    NoFileSystem,
    /// The data is faulty, and would be to any image.
    BadData,
    /// A full repair has run, with no I/O error, and ended in this way.
    Unrepaired(Unrepaired),
    /// A file system has errors, and no checker could look at it. It is as usable as under the last boot.
    NotChecked,
    /// A checker has made no progress within its time.
    Stalled,
    /// A factory reset was asked for, and is not complete.
    ResetUnfinished,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unrepaired {
    /// It has found errors that it cannot mend.
    ErrorsLeft,
    /// It has stopped, for a reason that its exit status does not tell.
    GaveUp,
}

/// Boxed, so that a `Result` stays one word wide on the happy path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(Box<Report>);

#[derive(Clone, Debug, PartialEq, Eq)]
struct Report {
    kind: Kind,
    reason: Option<Reason>,
    cause: String,
    seen: Vec<String>,
    advice: Option<String>,
}

/// `error!(Invalid, "{name} is empty")` makes an [`Error`] of that [`Kind`].
macro_rules! error {
    ($kind:ident, $($cause:tt)+) => {
        $crate::error::Error::new($crate::error::Kind::$kind, format_args!($($cause)+))
    };
}

impl Error {
    pub fn new(kind: Kind, cause: fmt::Arguments) -> Self {
        let cause = fmt::format(cause);
        Self(Box::new(Report { kind, reason: None, cause, seen: Vec::new(), advice: None }))
    }

    /// For a boot that needs a cargo feature that this build lacks.
    #[cfg(any(feature = "ctl", not(feature = "full")))]
    pub fn without_feature(feature: &str) -> Self {
        error!(Unsupported, "this slotinit was built without the `{feature}` feature")
            .advice("use a build that has it")
    }

    pub fn because(mut self, reason: Reason) -> Self {
        self.0.reason = Some(reason);
        self
    }

    /// Adds a line of evidence.
    pub fn seen(mut self, line: impl Into<String>) -> Self {
        self.0.seen.push(line.into());
        self
    }

    /// Says what to do next, in place of any earlier advice.
    pub fn advice(mut self, advice: impl Into<String>) -> Self {
        self.0.advice = Some(advice.into());
        self
    }

    /// Says what to do next, unless something more specific has been said.
    pub fn or_advice(mut self, advice: &str) -> Self {
        self.0.advice.get_or_insert_with(|| advice.into());
        self
    }

    /// Names the object that a parser could not know: `vda4: <cause>`.
    pub fn about(mut self, object: impl fmt::Display) -> Self {
        self.0.cause = format!("{object}: {}", self.0.cause);
        self
    }

    /// Extends the cause: `<cause> after 30 s`.
    pub fn suffixed(mut self, suffix: &str) -> Self {
        self.0.cause.push_str(suffix);
        self
    }

    pub fn kind(&self) -> Kind {
        self.0.kind
    }

    pub fn reason(&self) -> Option<&Reason> {
        self.0.reason.as_ref()
    }

    /// The first line.
    pub fn cause(&self) -> &str {
        &self.0.cause
    }

    /// The lines after the first: the evidence, then the advice.
    pub fn details(&self) -> impl Iterator<Item = &str> {
        self.0.seen.iter().chain(&self.0.advice).map(String::as_str)
    }

    /// Logs all of its lines, the first after `prefix`, if it is a fault of the boot.
    pub fn log(&self, level: log::Level, prefix: &str) {
        if self.kind() != Kind::Unchecked {
            log::log!(target: WHOLE_ERROR, level, "{prefix}{self}");
        }
    }
}

/// What a logger may show of a record. Only [`Error::log`] can put a line break in it.
pub fn plain_message(record: &log::Record) -> String {
    let message = record.args().to_string();
    if record.target() == WHOLE_ERROR { message } else { Plain(&message).to_string() }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}", Plain(self.cause()))?;
        self.details().try_for_each(|line| write!(f, "\n  {}", Plain(line)))
    }
}

impl std::error::Error for Error {}

/// Turns a failed system call into an [`Error`] that says what was being done.
pub trait Context<T> {
    /// `.context(format_args!("cannot open {path}"))` gives `cannot open /x: <errno text>`.
    fn context(self, doing: impl fmt::Display) -> Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn context(self, doing: impl fmt::Display) -> Result<T> {
        self.map_err(|cause| {
            let cause = cause.into();
            let errno = Errno::from_io_error(&cause);
            let mut error = error!(System, "{doing}: {}", Worded(cause));
            error.0.reason = errno.map(Reason::Os);
            error
        })
    }
}

/// Shows the cause of a failed system call, with the same words under any C library. musl has none for
/// some that mounting and loading modules give.
pub struct Worded(pub io::Error);

impl fmt::Display for Worded {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (words, errno) = match Errno::from_io_error(&self.0) {
            Some(errno @ Errno::UCLEAN) => ("The file system is damaged", errno),
            Some(errno @ Errno::NOKEY) => ("The kernel lacks a key", errno),
            Some(errno @ Errno::KEYREJECTED) => ("The kernel rejects the signature", errno),
            _ => return self.0.fmt(f),
        };
        write!(f, "{words} (os error {})", errno.raw_os_error())
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn prints_cause_then_evidence_then_advice_as_plain_text() {
        let error = error!(Missing, "no label").advice("rename it").seen("1 a\nb\x1b").about("vda");
        assert_eq!(error.to_string(), "vda: no label\n  1 a\\x0ab\\x1b\n  rename it");
    }

    #[test]
    fn an_errno_that_musl_does_not_know_has_words() {
        let error = super::Context::context(Err::<(), _>(super::Errno::UCLEAN), "vda6 as ext4").unwrap_err();
        assert_eq!(error.cause(), "vda6 as ext4: The file system is damaged (os error 117)");
    }

    #[test]
    fn a_label_cannot_pass_for_a_line_of_an_error() {
        let logged = |target| {
            super::plain_message(&log::Record::builder().target(target).args(format_args!("a\n  b")).build())
        };
        assert_eq!(logged(module_path!()), "a\\x0a  b");
        assert_eq!(logged(super::WHOLE_ERROR), "a\n  b");
    }
}
