//! Tables that can be printed, or put in a page.

use std::fmt;

/// Rows of text under headings. The first `labels` columns are words, and the rest numbers.
#[derive(Clone, Debug)]
pub struct Table {
    pub headings: Vec<String>,
    pub labels: usize,
    pub rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new(labels: &[&str], numbers: &[&str]) -> Self {
        let headings = labels.iter().chain(numbers).map(|&heading| heading.into()).collect();
        Self { headings, labels: labels.len(), rows: Vec::new() }
    }

    pub fn push(&mut self, row: impl IntoIterator<Item = String>) {
        let row: Vec<_> = row.into_iter().collect();
        assert_eq!(row.len(), self.headings.len(), "a row fills its table");
        self.rows.push(row);
    }
}

/// Lined up for a terminal, and also valid Markdown.
impl fmt::Display for Table {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = |column: usize| {
            let rows = self.rows.iter().chain([&self.headings]);
            rows.map(|row| row[column].chars().count()).fold(2, usize::max)
        };
        let widths: Vec<_> = (0..self.headings.len()).map(width).collect();
        let rule = |(column, width): (usize, &usize)| {
            "-".repeat(width - 1) + if column < self.labels { "-" } else { ":" }
        };
        let rule: Vec<_> = widths.iter().enumerate().map(rule).collect();
        for row in [&self.headings, &rule].into_iter().chain(&self.rows) {
            for (column, (cell, &width)) in row.iter().zip(&widths).enumerate() {
                if column < self.labels {
                    write!(formatter, "| {cell:<width$} ")?;
                } else {
                    write!(formatter, "| {cell:>width$} ")?;
                }
            }
            writeln!(formatter, "|")?;
        }
        Ok(())
    }
}
