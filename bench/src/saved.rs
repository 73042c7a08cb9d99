//! Reads the output of earlier runs, and sets two side by side.

use std::fmt;
use std::str::FromStr;

/// The `name value unit` lines of one run or of several, with each name's values together.
pub struct Saved(Vec<Figure>);

struct Figure {
    name: String,
    unit: String,
    values: Vec<f64>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SavedError {
    #[error("line {0} is not `name value unit`")]
    Malformed(usize),
    #[error("line {0} has another unit than an earlier one of its name")]
    OtherUnit(usize),
    #[error("it has more than {} names", Saved::FIGURES_MAX)]
    TooMany,
    #[error("it has no figures")]
    Empty,
}

impl FromStr for Saved {
    type Err = SavedError;

    fn from_str(text: &str) -> Result<Self, SavedError> {
        let mut figures = Vec::<Figure>::new();
        let lines = (1..).zip(text.trim_start_matches('\u{feff}').lines());
        for (number, line) in lines.filter(|(_, line)| !line.trim().is_empty()) {
            let (name, value, unit) = parse(line).ok_or(SavedError::Malformed(number))?;
            match figures.iter_mut().find(|figure| figure.name == name) {
                Some(figure) if figure.unit == unit => figure.values.push(value),
                Some(_) => return Err(SavedError::OtherUnit(number)),
                None => figures.push(Figure {
                    name: name.into(),
                    unit: unit.into(),
                    values: vec![value],
                }),
            }
            if figures.len() > Self::FIGURES_MAX {
                return Err(SavedError::TooMany);
            }
        }
        if figures.is_empty() { Err(SavedError::Empty) } else { Ok(Self(figures)) }
    }
}

/// Names and units are printed again, so they have to be plain.
fn parse(line: &str) -> Option<(&str, f64, &str)> {
    let is_plain = |word: &str| word.len() <= 64 && word.bytes().all(|it| it.is_ascii_graphic());
    let [name, value, unit] = line.split_ascii_whitespace().collect::<Vec<_>>().try_into().ok()?;
    let value = value.parse().ok().filter(|value| (0.0..1e18).contains(value))?;
    (is_plain(name) && is_plain(unit)).then_some((name, value, unit))
}

impl Figure {
    fn median(&self) -> f64 {
        let mut sorted = self.values.clone();
        sorted.sort_by(f64::total_cmp);
        f64::midpoint(sorted[(sorted.len() - 1) / 2], sorted[sorted.len() / 2])
    }

    fn is_rate(&self) -> bool {
        self.unit.ends_with("/s")
    }

    /// How many times as fast `new` is, if these are rates or times.
    fn gain(&self, new: &Self) -> Option<f64> {
        let ratio = new.median() / self.median();
        let gain = match self.unit.as_str() {
            _ if self.is_rate() => ratio,
            "s" | "us" => ratio.recip(),
            _ => return None,
        };
        gain.is_normal().then_some(gain)
    }
}

impl Saved {
    const FIGURES_MAX: usize = 1000;

    /// `None` if the two have no figure in common.
    pub fn beside<'a>(&'a self, new: &'a Self) -> Option<Comparison<'a>> {
        let twin = |all: &'a Self, one: &Figure| {
            all.0.iter().find(|it| (&it.name, &it.unit) == (&one.name, &one.unit))
        };
        let old = self.0.iter().map(|old| (old, [Some(old), twin(new, old)]));
        let added = new.0.iter().filter(|new| twin(self, new).is_none());
        let lines: Vec<_> = old.chain(added.map(|new| (new, [None, Some(new)]))).collect();
        lines.iter().any(|(_, both)| both.iter().all(Option::is_some)).then_some(Comparison(lines))
    }
}

/// Prints as a table of medians.
pub struct Comparison<'a>(Vec<(&'a Figure, [Option<&'a Figure>; 2])>);

impl fmt::Display for Comparison<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = self.0.iter().map(|(figure, _)| figure.name.len()).fold(6, usize::max);
        writeln!(f, "{:width$} {:>12} {:>12} {:<10} SPEED", "FIGURE", "OLD", "NEW", "UNIT")?;
        let mut logs = Vec::new();
        for &(figure, [old, new]) in &self.0 {
            let gain = old.zip(new).and_then(|(old, new)| old.gain(new));
            logs.extend(gain.filter(|_| figure.is_rate()).map(f64::ln));
            let spell = |it: &Figure| {
                format!("{:.*}", if it.median() < 100.0 { 2 } else { 0 }, it.median())
            };
            let [old, new] = [old, new].map(|it| it.map_or("-".into(), spell));
            let gain = gain.map_or("-".into(), |gain| format!("{gain:.2}x"));
            writeln!(f, "{:width$} {old:>12} {new:>12} {:<10} {gain}", figure.name, figure.unit)?;
        }
        if logs.is_empty() {
            return Ok(());
        }
        let mean = (logs.iter().sum::<f64>() / logs.len() as f64).exp();
        writeln!(f, "Geometric mean of the rates in both: {mean:.2}x")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_count_upward_and_times_downward_by_their_medians() {
        let old: Saved =
            "a 100 ops/s\na_p50 8 us\nb 50 MiB/s\ngone 1 ops/s\nz 0 ops/s".parse().unwrap();
        let new =
            "a 900 ops/s\na_p50 2 us\r\n\nb 25 MiB/s\na 800 ops/s\na 1 ops/s\nz 5 ops/s\nn 3 count";
        let table = old.beside(&new.parse().unwrap()).unwrap().to_string();
        let lines =
            table.lines().skip(1).map(|line| Vec::from_iter(line.split_whitespace()).join(" "));
        assert_eq!(
            Vec::from_iter(lines),
            [
                "a 100 800 ops/s 8.00x",
                "a_p50 8.00 2.00 us 4.00x",
                "b 50.00 25.00 MiB/s 0.50x",
                "gone 1.00 - ops/s -",
                "z 0.00 5.00 ops/s -",
                "n - 3.00 count -",
                "Geometric mean of the rates in both: 2.00x",
            ]
        );
        assert!(old.beside(&"a 1 MiB/s".parse().unwrap()).is_none());
    }

    #[test]
    fn what_is_no_saved_run_is_refused_with_its_line() {
        for line in ["a 1", "a one s", "a NaN s", "a -1 s", "\x1b[2Ja 1 s", "a 1 s s"] {
            let text = format!("fine 1 s\n{line}");
            assert_eq!(text.parse::<Saved>().err(), Some(SavedError::Malformed(2)), "{line:?}");
        }
        assert_eq!("a 1 s\na 1 us".parse::<Saved>().err(), Some(SavedError::OtherUnit(2)));
        assert_eq!("\n".parse::<Saved>().err(), Some(SavedError::Empty));
    }
}
