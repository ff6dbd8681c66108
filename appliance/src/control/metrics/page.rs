//! Tables of figures as families of metrics, for `prometheus-client` to encode.

use std::fmt::{self, Display};

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{
    DescriptorEncoder, EncodeCounterValue, EncodeGaugeValue, NoLabelSet, prometheus_text,
};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use crate::status::Latency;

/// Not OpenMetrics, in which a counter's family is named without its `_total`.
pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4";

/// A sample's labels, each a name and a value.
#[derive(Clone, Default)]
pub struct Labels(Vec<(&'static str, String)>);

impl Labels {
    pub fn of(name: &'static str, value: impl Display) -> Self {
        Self::default().and(name, value)
    }

    pub fn and(mut self, name: &'static str, value: impl Display) -> Self {
        self.0.push((name, value.to_string()));
        self
    }
}

/// Things to be measured, each with its labels.
pub type Rows<T> = [(Labels, T)];

/// For each row, the parts of it that `parts` gives, told apart by one more label.
pub fn divide<T, U, P>(
    rows: &Rows<T>,
    label: &'static str,
    parts: impl Fn(&T) -> P,
) -> Vec<(Labels, U)>
where
    P: IntoIterator<Item = (String, U)>,
{
    let divided = rows.iter().flat_map(|(labels, row)| {
        parts(row).into_iter().map(move |(key, part)| (labels.clone().and(label, key), part))
    });
    divided.collect()
}

/// Takes the families of one scrape. Their names are given without `remora_`.
pub struct Page<'a>(DescriptorEncoder<'a>);

impl<'a> Page<'a> {
    pub fn new(encoder: DescriptorEncoder<'a>) -> Self {
        Self(encoder)
    }

    /// A counter if its name ends in `_total`, and otherwise a gauge.
    pub fn family<T, V: EncodeCounterValue + EncodeGaugeValue>(
        &mut self,
        name: &str,
        help: &str,
        rows: &Rows<T>,
        value: impl Fn(&T) -> V,
    ) -> fmt::Result {
        // The encoder puts the suffix back.
        let (name, kind) = match name.strip_suffix("_total") {
            Some(stem) => (stem, MetricType::Counter),
            None => (name, MetricType::Gauge),
        };
        let mut family = self.0.encode_descriptor(name, help, None, kind)?;
        rows.iter().try_for_each(|(Labels(labels), row)| {
            let mut sample = family.encode_family(labels)?;
            match kind {
                MetricType::Counter => {
                    sample.encode_counter::<NoLabelSet, _, u64>(&value(row), None)
                }
                _ => sample.encode_gauge(&value(row)),
            }
        })
    }

    pub fn single(
        &mut self,
        name: &str,
        help: &str,
        value: impl EncodeCounterValue + EncodeGaugeValue + Copy,
    ) -> fmt::Result {
        self.family(name, help, &[(Labels::default(), ())], |()| value)
    }

    /// One sample for each value of one label.
    pub fn split(
        &mut self,
        name: &str,
        help: &str,
        label: &'static str,
        values: &[(&str, u64)],
    ) -> fmt::Result {
        let rows: Vec<_> =
            values.iter().map(|&(key, value)| (Labels::of(label, key), value)).collect();
        self.family(name, help, &rows, |&value| value)
    }

    pub fn histogram<T>(
        &mut self,
        name: &str,
        help: &str,
        rows: &Rows<T>,
        times: impl Fn(&T) -> Latency,
    ) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, MetricType::Histogram)?;
        rows.iter().try_for_each(|(Labels(labels), row)| {
            let Latency { count, sum_seconds, mut buckets } = times(row);
            // The encoder takes each bucket's own count, and adds them up again.
            let mut below = 0;
            for (_, within) in &mut buckets {
                *within -= std::mem::replace(&mut below, *within);
            }
            let mut sample = family.encode_family(labels)?;
            sample.encode_histogram::<NoLabelSet>(sum_seconds, count, &buckets, None)
        })
    }
}

pub fn encode(collector: impl Collector) -> String {
    let mut registry = Registry::with_prefix("remora");
    registry.register_collector(Box::new(collector));
    let mut text = String::new();
    prometheus_text::encode(&mut text, &registry).expect("a string takes any text");
    with_decimal_bounds(&text)
}

/// The encoder writes a small bound as `le="1.6e-05"`, and we have released `le="0.000016"`. Before
/// version 3, Prometheus takes those for different series.
fn with_decimal_bounds(text: &str) -> String {
    let respell = |line: &str| {
        let (before, rest) = line.rsplit_once(",le=\"")?;
        let (bound, after) = rest.split_once('"').filter(|(bound, _)| bound.contains('e'))?;
        Some(format!("{before},le=\"{}\"{after}", bound.parse::<f64>().ok()?))
    };
    let mut respelled = String::with_capacity(text.len());
    for line in text.split_inclusive('\n') {
        respelled.push_str(respell(line).as_deref().unwrap_or(line));
    }
    respelled
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug)]
    struct Example;

    impl Collector for Example {
        fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
            let mut page = Page::new(encoder);
            page.single("reads_total", "Reads.", 7u64)?;
            let rows = [(Labels::of("drive", r#"a\,le="1e-06"#), ())];
            page.family("left", "Time left.", &rows, |()| f64::NAN)?;
            let buckets = vec![(0.000016, 1), (0.5, 3)];
            let times = Latency { count: 4, sum_seconds: 2.5, buckets };
            page.histogram("time", "Times.", &[(Labels::of("drive", "b"), times)], Latency::clone)
        }
    }

    #[test]
    fn families_are_written_as_they_were_released() {
        let expected = r#"# HELP remora_reads_total Reads.
# TYPE remora_reads_total counter
remora_reads_total 7
# HELP remora_left Time left.
# TYPE remora_left gauge
remora_left{drive="a\\,le=\"1e-06"} NaN
# HELP remora_time Times.
# TYPE remora_time histogram
remora_time_bucket{drive="b",le="0.000016"} 1
remora_time_bucket{drive="b",le="0.5"} 3
remora_time_bucket{drive="b",le="+Inf"} 4
remora_time_sum{drive="b"} 2.5
remora_time_count{drive="b"} 4
"#;
        assert_eq!(encode(Example), expected);
    }
}
