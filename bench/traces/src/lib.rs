//! Block traces, read a line at a time. `docs/benchmarks.md` lists the formats.

mod format;
mod input;
mod request;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufRead, Read};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;
use smallvec::SmallVec;

pub use format::Format;
pub use request::{Direction, Request};

use format::Column;

const MAX_LINE_BYTES: usize = 4096;

type Fields<'a> = SmallVec<[&'a str; 8]>;

/// A trace being read.
pub struct Trace {
    input: Box<dyn BufRead>,
    line: Vec<u8>,
    line_number: u64,
    parser: Parser,
}

struct Parser {
    format: Format,
    columns: Vec<Column>,
    /// Known from the first record on.
    separator: Option<char>,
    /// The lines before that, which come again where files were joined.
    headers: Vec<String>,
    devices: HashMap<String, u16>,
    device: String,
    skipped: u64,
}

impl Trace {
    /// Opens a file, or standard input for `-`.
    pub fn open(path: &Path, format: Format) -> Result<Self> {
        if path == Path::new("-") {
            Self::new(io::stdin(), format)
        } else {
            Self::new(File::open(path)?, format)
        }
    }

    /// Reads a trace from `source`.
    pub fn new(source: impl Read + 'static, format: Format) -> Result<Self> {
        let parser = Parser {
            format,
            columns: format.columns().iter().map(|named| named.0).collect(),
            separator: None,
            headers: Vec::new(),
            devices: HashMap::new(),
            device: String::new(),
            skipped: 0,
        };
        let input = Box::new(input::decode(Box::new(source))?);
        Ok(Self { input, line: Vec::new(), line_number: 0, parser })
    }

    /// How many records so far were neither reads nor writes, or had no length.
    pub fn skipped(&self) -> u64 {
        self.parser.skipped
    }

    /// The next request. An error names its line.
    pub fn next_request(&mut self) -> Result<Option<Request>> {
        loop {
            self.line_number += 1;
            let number = self.line_number;
            if !self.read_line().with_context(|| format!("line {number}"))? {
                return Ok(None);
            }
            let parsed = match str::from_utf8(&self.line) {
                Ok(line) => self.parser.parse(line),
                Err(_) => self.parser.parse(&String::from_utf8_lossy(&self.line)),
            };
            if let Some(request) = parsed.with_context(|| format!("line {number}"))? {
                return Ok(Some(request));
            }
        }
    }

    /// Reads up to LF, CRLF or CR. False at the end of the file.
    fn read_line(&mut self) -> Result<bool> {
        self.line.clear();
        loop {
            let buffer = fill(&mut self.input)?;
            let end = memchr::memchr2(b'\n', b'\r', buffer);
            let (count, ending) = (end.unwrap_or(buffer.len()), end.map(|end| buffer[end]));
            self.line.extend_from_slice(&buffer[..count]);
            ensure!(self.line.len() <= MAX_LINE_BYTES, "it is too long for a line of a text trace");
            self.input.consume(count + usize::from(end.is_some()));
            if ending == Some(b'\r') && fill(&mut self.input)?.first() == Some(&b'\n') {
                self.input.consume(1);
            }
            if ending.is_some() || count == 0 {
                return Ok(ending.is_some() || !self.line.is_empty());
            }
        }
    }
}

fn fill(input: &mut dyn BufRead) -> Result<&[u8]> {
    input.fill_buf().context(input::UNREADABLE)
}

impl Parser {
    fn parse(&mut self, line: &str) -> Result<Option<Request>> {
        // A byte-order mark is left inside where files were joined, and DOS ends files with ^Z.
        let line =
            line.trim_matches(|it: char| it.is_whitespace() || "\u{feff}\u{1a}".contains(it));
        let separator = self.separator.unwrap_or_else(|| separator_of(line));
        let fields = split(line, separator);
        if fields.iter().all(|field| field.is_empty()) || is_comment(fields[0]) {
            return Ok(None);
        }
        if self.separator.is_none() {
            ensure!(
                !line.contains('\0'),
                "this is not UTF-8 text, nor UTF-16 with a byte-order mark"
            );
            if self.is_header(line, &fields) {
                self.take_header(line, &fields)?;
                return Ok(None);
            }
            self.separator = Some(separator);
        }
        match self.record(&fields) {
            Err(_) if self.headers.iter().any(|header| header == line) => Ok(None),
            other => other,
        }
    }

    /// A damaged record must not pass for a header, so a header has at most one number.
    fn is_header(&self, line: &str, fields: &[&str]) -> bool {
        if self.format == Format::Fio {
            return line.starts_with("fio version");
        }
        let is_number = |field: &&&str| field.parse::<f64>().is_ok();
        let starts_with_digit = line.starts_with(|first: char| first.is_ascii_digit());
        fields.iter().filter(is_number).count() < if starts_with_digit { 1 } else { 2 }
    }

    /// A header that names all the columns that matter says where they are.
    fn take_header(&mut self, line: &str, fields: &[&str]) -> Result<()> {
        ensure!(self.headers.len() < 100, "no line so far is a record: is the format right?");
        self.headers.push(line.to_owned());
        let mut columns = vec![Column::Unused; fields.len()];
        for (column, names) in self.format.columns().iter().filter(|it| it.0 != Column::Unused) {
            let is_named = |field: &&str| names.iter().any(|name| name.eq_ignore_ascii_case(field));
            let Some(place) = fields.iter().position(is_named) else { return Ok(()) };
            columns[place] = *column;
        }
        self.columns = columns;
        Ok(())
    }

    fn record(&mut self, fields: &[&str]) -> Result<Option<Request>> {
        let mut columns = &self.columns[..];
        match (self.format, fields) {
            (Format::Fio, [_, "add" | "open" | "close"] | [_, _, "add" | "open" | "close"]) => {
                return Ok(None);
            }
            (Format::Fio, [_, _, _, _]) => columns = &columns[1..],
            _ => {}
        }
        // SPC allows fields of the tracer's own at the end, and spreadsheets add empty ones.
        let has_extra = fields.iter().skip(columns.len()).any(|field| !field.is_empty());
        if fields.len() < columns.len() || (has_extra && self.format != Format::Spc) {
            let name = self.format.to_possible_value().expect("every format has a name");
            let (name, help) = (name.get_name(), name.get_help().expect("and a description"));
            bail!("it has {} fields, and {name} has {} ({help})", fields.len(), columns.len());
        }
        let Some((direction, range)) = format::parse(columns, fields, &mut self.device)? else {
            self.skipped += 1;
            return Ok(None);
        };
        Ok(Some(Request { device: self.device_number()?, direction, range }))
    }

    fn device_number(&mut self) -> Result<u16> {
        if let Some(number) = self.devices.get(&self.device) {
            return Ok(*number);
        }
        let number = u16::try_from(self.devices.len()).ok().filter(|number| *number < 4096);
        let number = number.context("it names over 4,096 devices: is the format right?")?;
        self.devices.insert(self.device.clone(), number);
        Ok(number)
    }
}

/// A spreadsheet's errors, such as `#N/A` and `#REF!`, start as comments do and are records.
fn is_comment(first_field: &str) -> bool {
    first_field.starts_with('#') && first_field != "#N/A" && !first_field.ends_with(['!', '?'])
}

/// A space stands for any run of blanks. A comma comes late, since it may be a decimal point.
fn separator_of(line: &str) -> char {
    let has_blanks = line.split_ascii_whitespace().filter(|it| !it.ends_with(',')).count() > 3;
    let marks = if has_blanks { &[';', '|'][..] } else { &[';', '|', ','] };
    marks.iter().copied().find(|mark| line.contains(*mark)).unwrap_or(' ')
}

fn split(line: &str, separator: char) -> Fields<'_> {
    let mut fields = Fields::new();
    let (mut start, mut is_quoted) = (0, false);
    for (at, letter) in line.char_indices().chain([(line.len(), separator)]) {
        is_quoted ^= letter == '"';
        let separates = letter == separator || (separator == ' ' && letter.is_whitespace());
        if separates && (!is_quoted || at == line.len()) {
            if at > start || separator != ' ' {
                fields
                    .push(line[start..at].trim_matches(|it: char| it == '"' || it.is_whitespace()));
            }
            start = at + letter.len_utf8();
        }
    }
    fields
}
