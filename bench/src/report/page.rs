//! An HTML page that needs no other file, no script and no network.

use std::fmt::Write;

use super::plot::Plot;
use super::table::Table;

const STYLE: &str = "\
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; max-width: 1320px; margin: 2em auto; padding: 0 1em }
h2 { margin-top: 1.6em; border-bottom: 1px solid #d5dae1 }
p { max-width: 60em }
div { overflow-x: auto }
table { border-collapse: collapse; margin: 0.6em 0; font-variant-numeric: tabular-nums }
th, td { padding: 0.25em 0.7em; text-align: left; border-bottom: 1px solid #e6e9ee }
th { background: #f3f5f8 }
.number { text-align: right; white-space: nowrap }
svg { max-width: 100%; height: auto; vertical-align: top; margin-top: 1em }";

/// A page that is written from top to bottom.
pub struct Page {
    html: String,
    /// The title and SVG of each of its plots.
    pub plots: Vec<(String, String)>,
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

impl Page {
    pub fn new(title: &str) -> Self {
        let html = format!(
            "<!DOCTYPE html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width\">\n\
             <title>{0}</title>\n<style>\n{STYLE}\n</style>\n<h1>{0}</h1>\n",
            escape(title)
        );
        Self { html, plots: Vec::new() }
    }

    pub fn heading(&mut self, text: &str) {
        self.element("h2", "", text);
    }

    pub fn paragraph(&mut self, text: &str) {
        self.element("p", "", text);
    }

    pub fn table(&mut self, table: &Table) {
        self.html += "<div><table>\n";
        let rows = table.rows.iter().map(|row| ("td", row));
        for (tag, row) in [("th", &table.headings)].into_iter().chain(rows) {
            self.html += "<tr>";
            for (column, cell) in row.iter().enumerate() {
                self.element(tag, if column < table.labels { "" } else { " class=number" }, cell);
            }
        }
        self.html += "</table></div>\n";
    }

    /// Adds a plot, unless it has no line.
    pub fn plot(&mut self, plot: &Plot) {
        if !plot.is_empty() {
            let svg = plot.to_svg();
            self.html += &svg;
            self.plots.push((plot.title.clone(), svg));
        }
    }

    pub fn html(&self) -> &str {
        &self.html
    }

    fn element(&mut self, tag: &str, attributes: &str, text: &str) {
        let _ = writeln!(self.html, "<{tag}{attributes}>{}</{tag}>", escape(text));
    }
}
