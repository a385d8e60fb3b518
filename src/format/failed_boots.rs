//! The record of the last few boots that failed: a line for each, with tabs between its fields.

/// Older ones are dropped.
pub const MAX_KEPT: usize = 5;
/// In bytes. A whole line must fit one record of the kernel's log.
const MAX_MESSAGE: usize = 600;
const MAX_NAME: usize = 64;
const VERSION: &str = "1";
/// Stands for a line break within a message.
const BREAK: &str = "\\n";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FailedBoot {
    pub slot: Option<String>,
    pub image: Option<String>,
    /// Of the latest, in seconds since 1970 by the clock that it had.
    pub time: u64,
    pub message: String,
    /// How many boots have failed in this same way.
    pub count: u32,
}

impl FailedBoot {
    pub fn new(slot: Option<&str>, image: Option<&str>, time: u64, message: &str) -> Self {
        let name =
            |name: Option<&str>| Some(plain(name?, MAX_NAME).replace('\n', " ")).filter(|it| !it.is_empty());
        Self { slot: name(slot), image: name(image), time, message: plain(message, MAX_MESSAGE), count: 1 }
    }

    pub fn line(&self) -> String {
        let (slot, image) =
            (self.slot.as_deref().unwrap_or_default(), self.image.as_deref().unwrap_or_default());
        format!(
            "{VERSION}\t{}\t{}\t{slot}\t{image}\t{}",
            self.time,
            self.count,
            self.message.replace('\n', BREAK)
        )
    }

    /// `None` for a line that is damaged, or of another version.
    pub fn parse(line: &str) -> Option<Self> {
        let [VERSION, time, count, slot, image, message] = *Vec::from_iter(line.split('\t')) else {
            return None;
        };
        let boot = Self::new(Some(slot), Some(image), time.parse().ok()?, &message.replace(BREAK, "\n"));
        Some(Self { count: count.parse().ok()?, ..boot })
    }

    fn is_like(&self, other: &Self) -> bool {
        (&self.slot, &self.image, &self.message) == (&other.slot, &other.image, &other.message)
    }
}

/// At most `limit` bytes of `text`, with nothing that a line of the record or a console would act on.
fn plain(text: &str, limit: usize) -> String {
    let start = text.get(..text.floor_char_boundary(limit)).unwrap_or_default();
    start.replace(BREAK, "\n").replace(|c: char| c.is_control() && c != '\n', " ")
}

/// The oldest first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FailedBoots(pub Vec<FailedBoot>);

impl FailedBoots {
    /// Takes in stored lines. The same boots may have been stored in several places, and count once.
    pub fn read<'a>(&mut self, lines: impl IntoIterator<Item = &'a str>) {
        for boot in lines.into_iter().filter_map(FailedBoot::parse) {
            if !self.0.iter().any(|known| known.is_like(&boot) && known.count >= boot.count) {
                self.put_last(boot);
            }
        }
    }

    /// Counts one more failure.
    pub fn add(&mut self, boot: FailedBoot) {
        let earlier = self.0.iter().find(|known| known.is_like(&boot)).map_or(0, |known| known.count);
        self.put_last(FailedBoot { count: earlier.saturating_add(1), ..boot });
    }

    fn put_last(&mut self, boot: FailedBoot) {
        self.0.retain(|known| !known.is_like(&boot));
        self.0.push(boot);
        self.0.drain(..self.0.len().saturating_sub(MAX_KEPT));
    }

    pub fn lines(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(FailedBoot::line)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_message_comes_back_from_one_short_line() {
        crate::testing::property::check(500, |random| {
            let message = random.text(&["\t", "\n", "\\", "n", "\r", "é", &"x".repeat(200)], 12);
            let boot = FailedBoot::new(Some(&message), None, 7, &message);
            assert!(boot.line().len() < 800 && boot.line().lines().count() == 1);
            assert_eq!(FailedBoot::parse(&boot.line()), Some(boot));
        });
    }

    #[test]
    fn the_same_failure_is_counted_and_only_the_last_few_are_kept() {
        let mut boots = FailedBoots::default();
        for (time, message) in (0..).zip(["a", "b", "c", "d", "b", "e", "f"]) {
            boots.add(FailedBoot::new(Some("b"), None, time, message));
        }
        let kept = Vec::from_iter(boots.0.iter().map(|boot| (boot.message.as_str(), boot.time, boot.count)));
        assert_eq!(kept, [("c", 2, 1), ("d", 3, 1), ("b", 4, 2), ("e", 5, 1), ("f", 6, 1)]);

        let (mut again, lines) = (boots.clone(), Vec::from_iter(boots.lines()));
        again.read(lines.iter().map(String::as_str).chain(["2\t1\t1\t\t\tnewer", "torn"]));
        assert_eq!(again, boots);
    }
}
