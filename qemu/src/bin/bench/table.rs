//! Figures, their targets, and the Markdown table that shows them.

pub const HEAD: &str = "| row | what | median | range | ratio | target | |\n|---|---|--:|--:|--:|--:|---|";

/// One value for each run, sorted.
#[derive(Clone)]
pub struct Figure(Vec<f64>);

pub struct Line {
    what: String,
    figure: Figure,
    unit: &'static str,
    ratio: Option<f64>,
    /// The most that the ratio may be or, without one, the median.
    target: Option<f64>,
}

impl FromIterator<f64> for Figure {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        let mut values = Vec::from_iter(values);
        values.sort_by(f64::total_cmp);
        Self(values)
    }
}

impl Figure {
    pub fn median(&self) -> f64 {
        (self.0[(self.0.len() - 1) / 2] + self.0[self.0.len() / 2]) / 2.0
    }

    pub fn ms(&self, what: &str) -> Line {
        self.line(what, "ms")
    }

    pub fn kib(&self, what: &str) -> Line {
        self.line(what, "KiB")
    }

    fn line(&self, what: &str, unit: &'static str) -> Line {
        Line { what: what.into(), figure: self.clone(), unit, ratio: None, target: None }
    }
}

impl Line {
    /// Shows this line's median as a multiple of another.
    pub fn over(self, base: &Figure) -> Self {
        Self { ratio: Some(self.figure.median() / base.median()), ..self }
    }

    /// Shows our median as a multiple of this line's.
    pub fn under(self, ours: &Figure) -> Self {
        Self { ratio: Some(ours.median() / self.figure.median()), ..self }
    }

    pub fn at_most(self, target: f64) -> Self {
        Self { target: Some(target), ..self }
    }
}

pub fn print(row: &str, lines: &[Line]) {
    for (index, Line { what, figure, unit, ratio, target }) in lines.iter().enumerate() {
        let (row, median) = (if index == 0 { row } else { "" }, figure.median());
        let digits = usize::from(median < 10.0 && *unit == "ms");
        let range = match figure.0[..] {
            [least, .., most] => format!("{least:.digits$}–{most:.digits$}"),
            _ => String::new(),
        };
        let (target, is_met) = match (target, ratio) {
            (Some(target), Some(ratio)) => (format!("≤ {target:.2}"), Some(ratio <= target)),
            (Some(target), None) => (format!("≤ {target} {unit}"), Some(median <= *target)),
            (None, _) => (String::new(), None),
        };
        let ratio = ratio.map_or(String::new(), |ratio| format!("{ratio:.2}"));
        let verdict = is_met.map_or("", |is_met| if is_met { "met" } else { "**missed**" });
        println!("| {row} | {what} | {median:.digits$} {unit} | {range} | {ratio} | {target} | {verdict} |");
    }
}
