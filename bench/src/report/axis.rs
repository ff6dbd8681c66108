//! The axes of plots: their range, ticks and labels.

use std::ops::Range;

use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};

use crate::units::{Size, whole};

/// What an axis measures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scale {
    /// Linear, from zero.
    Linear,
    /// Logarithmic.
    Logarithmic,
    /// Logarithmic, in microseconds.
    Latency,
    /// Logarithmic, in bytes.
    Bytes,
    /// One over the share of requests that were slower: 10 is labelled 90%, and 100 is 99%.
    Percentile,
}

/// A scale that has been fitted to some values.
#[derive(Clone, Debug)]
pub struct Axis {
    scale: Scale,
    /// Two or more. The first and the last are the axis's ends.
    ticks: Vec<f64>,
}

impl Scale {
    /// Whether `value` has a place on it.
    pub fn shows(self, value: f64) -> bool {
        value.is_finite() && (self == Self::Linear || value > 0.0)
    }

    pub fn fit(self, values: impl Iterator<Item = f64> + Clone) -> Axis {
        let least = values.clone().reduce(f64::min).unwrap_or(1.0);
        let most = values.reduce(f64::max).unwrap_or(1.0);
        let powers = |base: f64, steps: &'static [f64]| {
            (-12..60).flat_map(move |power| steps.iter().map(move |step| step * base.powi(power)))
        };
        let ticks = match self {
            Self::Linear => {
                let most = if most > 0.0 { most } else { 1.0 };
                let step = powers(10.0, &[1.0, 2.0, 5.0]).find(|step| step * 7.0 >= most);
                around(0.0, most, (0..9).map(|n| f64::from(n) * step.unwrap_or(most)))
            }
            Self::Bytes if most / least > 200.0 => around(least, most, powers(4.0, &[1.0])),
            Self::Bytes => around(least, most, powers(2.0, &[1.0])),
            Self::Percentile => around(1.0, most, powers(10.0, &[1.0])),
            _ if most / least > 500.0 => around(least, most, powers(10.0, &[1.0])),
            _ => around(least, most, powers(10.0, &[1.0, 2.0, 5.0])),
        };
        Axis { scale: self, ticks }
    }
}

/// The fewest of the rising `candidates` that enclose `least` and `most`.
fn around(least: f64, most: f64, candidates: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut ticks = Vec::new();
    for tick in candidates {
        if tick <= least {
            ticks.clear();
        }
        ticks.push(tick);
        if tick >= most && ticks.len() > 1 {
            break;
        }
    }
    ticks
}

/// `value` in the largest of `units` that it reaches, without needless digits.
fn brief(value: f64, units: [(f64, &str); 3]) -> String {
    let (worth, name) = units.into_iter().rfind(|(worth, _)| value >= *worth).unwrap_or(units[0]);
    format!("{}{name}", (value / worth * 1e6).round() / 1e6)
}

impl Ranged for Axis {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    #[expect(clippy::cast_possible_truncation, reason = "a pixel of the plot")]
    fn map(&self, value: &f64, (first_pixel, last_pixel): (i32, i32)) -> i32 {
        let place = |value: f64| if self.scale == Scale::Linear { value } else { value.ln() };
        let Range { start, end } = self.range();
        let share = (place(*value) - place(start)) / (place(end) - place(start));
        first_pixel + (share * f64::from(last_pixel - first_pixel)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, _: Hint) -> Vec<f64> {
        self.ticks.clone()
    }

    fn range(&self) -> Range<f64> {
        self.ticks[0]..self.ticks[self.ticks.len() - 1]
    }
}

impl ValueFormatter<f64> for Axis {
    fn format_ext(&self, value: &f64) -> String {
        match self.scale {
            Scale::Latency => brief(*value, [(1.0, " µs"), (1e3, " ms"), (1e6, " s")]),
            Scale::Bytes => Size(whole(*value)).to_string(),
            Scale::Percentile => brief(100.0 - 100.0 / value, [(1.0, "%"); 3]),
            _ => brief(*value, [(1.0, ""), (1e3, "k"), (1e6, "M")]),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(scale: Scale, values: &[f64]) -> String {
        let axis = scale.fit(values.iter().copied());
        axis.ticks.iter().map(|tick| axis.format_ext(tick)).collect::<Vec<_>>().join("|")
    }

    #[test]
    fn ticks_enclose_the_values_at_round_numbers() {
        assert_eq!(labels(Scale::Linear, &[3e4, 2.1e5]), "0|50k|100k|150k|200k|250k");
        assert_eq!(labels(Scale::Latency, &[18.0, 9e4]), "10 µs|100 µs|1 ms|10 ms|100 ms");
        assert_eq!(labels(Scale::Percentile, &[1.0, 1e4]), "0%|90%|99%|99.9%|99.99%");
        assert_eq!(labels(Scale::Bytes, &[1048576.0]), "1 MiB|2 MiB");
        assert_eq!(labels(Scale::Logarithmic, &[]), "1|2");
    }
}
