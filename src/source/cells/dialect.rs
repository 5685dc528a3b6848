//! Chooses the dialect of delimited text: the one under which its start, middle and end look most like one table.

use super::fixed::suggest_widths;
use super::grid::{Cells, Record};
use super::header::{HeaderProof, HeaderSearch, TableStart};
use super::rows::FirstRows;
use super::split::{Dialect, split};
use crate::error::{Error, Result};
use crate::source::candidates::{Candidates, Family};
use crate::source::context::ReadContext;
use crate::source::options::character;

const DELIMITERS: &[u8] = b",;\t|";
/// These must also cut every row alike.
const RARE_DELIMITERS: &[u8] = b"~^\x01\x1f";
/// Two delimiters whose scores are closer than this cannot be told apart.
const MARGIN: f64 = 0.1;
/// The score of a dialect that is out of the question.
const UNFIT: f64 = -1.0;

/// The parts of a text that its dialect is judged by.
pub(super) struct TextSample<'a> {
    pub start: &'a [u8],
    /// Whether `start` is all of it.
    pub whole: bool,
    /// Whole lines from its middle and its end.
    pub later: Vec<Vec<u8>>,
    /// What its file's name ends in.
    pub extension: String,
    /// The delimiter that its `sep=` line names.
    pub named_delimiter: Option<u8>,
}

/// What a dialect makes of a text. Shares are of the rows, unless said otherwise.
#[derive(Debug, Default, Clone)]
struct Measures {
    /// The cells of the table's first row.
    width: usize,
    /// The share of the rows that fit the table.
    regular: f64,
    /// The share of the cells of data that have the type of their column.
    typed: f64,
    /// Rows that have another delimiter in unquoted text, weighted by how unusual that is.
    foreign: f64,
    /// Rows with a quote where the dialect has no use for one.
    untidy: f64,
    /// Rows with a value that is still in its quotes.
    wrapped: f64,
    /// The share of the cells, and of the rows, that are quoted.
    quoted_cells: f64,
    quoted_rows: f64,
    /// Rows with several spaces in a row.
    aligned: f64,
    /// Rows that read as a sentence.
    prose: f64,
    /// Whether all rows below the first have one width, and more than one cell.
    is_even_below: bool,
    has_titles: bool,
    proof: Option<HeaderProof>,
    /// Whether the first row has a delimiter outside quotes.
    is_first_delimited: bool,
}

struct Trial {
    dialect: Dialect,
    measures: Measures,
    score: f64,
}

pub(super) struct DialectSearch<'a> {
    pub sample: &'a TextSample<'a>,
    pub context: &'a ReadContext,
    pub candidates: &'a Candidates,
}

impl DialectSearch<'_> {
    fn texts(&self) -> impl Iterator<Item = &[u8]> {
        std::iter::once(self.sample.start).chain(self.sample.later.iter().map(Vec::as_slice))
    }

    /// The best dialect, and a warning if another is worth a thought. It is an error if two are as good.
    pub fn choose(&self) -> Result<(Dialect, Option<String>)> {
        let given = match &self.context.options.delimiter {
            Some(delimiter) => Some(character("delimiter", delimiter)?),
            None => self.sample.named_delimiter.map(Some),
        };
        let mut trials = Vec::new();
        if let Some(delimiter) = given {
            return Ok((self.best_with(delimiter)?.dialect, None));
        }
        for delimiter in DELIMITERS.iter().chain(RARE_DELIMITERS) {
            if occurs_outside_quotes(self.sample.start, *delimiter) {
                trials.push(self.best_with(Some(*delimiter))?);
            }
        }
        let best_score = trials.iter().map(|trial| trial.score).fold(UNFIT, f64::max);
        // Spaces are the delimiter only if nothing else makes a fair table.
        if best_score <= 0.6 && self.sample.start.contains(&b' ') {
            trials.push(self.best_with(Some(b' '))?);
        }
        if best_score < 1.5 {
            trials.push(self.best_with(None)?);
        }
        trials.sort_by(|a, b| b.score.total_cmp(&a.score));
        for trial in &trials {
            tracing::debug!("{:?} scores {:.3}: {:?}", trial.dialect, trial.score, trial.measures);
        }
        if let [best, second, ..] = trials.as_slice() {
            refuse_tie(best, second)?;
        }
        let best = trials.first().ok_or_else(|| Error::internal("no dialect was tried"))?;
        let warning = if best.dialect.delimiter.is_none() {
            self.doubt_single_column(&trials)
        } else {
            None
        };
        Ok((best.dialect, warning))
    }

    /// The dialect for a delimiter that is known, and the start of the text cut by it.
    pub fn split_with(&self, delimiter: Option<u8>) -> Result<(Dialect, Cells)> {
        let dialect = match self.ways_to_quote(delimiter)?[..] {
            [only] => only,
            _ => self.best_with(delimiter)?.dialect,
        };
        Ok(self.split_start(dialect))
    }

    /// The best way to quote and escape with a delimiter. Of ways that are as good, the commoner wins.
    fn best_with(&self, delimiter: Option<u8>) -> Result<Trial> {
        let trials = self
            .ways_to_quote(delimiter)?
            .into_iter()
            .map(|way| self.try_dialect(way));
        let better = |best: Trial, trial: Trial| if trial.score > best.score + 1e-9 { trial } else { best };
        trials
            .reduce(better)
            .ok_or_else(|| Error::internal("no dialect was tried"))
    }

    /// The ways to quote and escape that the text shows signs of, the commonest first.
    fn ways_to_quote(&self, delimiter: Option<u8>) -> Result<Vec<Dialect>> {
        let quotes = match &self.context.options.quote {
            Some(quote) => vec![character("quote", quote)?],
            None if self.texts().any(|text| opens_a_cell(text, b'\'', delimiter)) => vec![Some(b'"'), Some(b'\'')],
            None => vec![Some(b'"')],
        };
        let mut ways = Vec::new();
        for quote in quotes {
            let is_escape = |text: &[u8], at: usize| {
                text.get(at + 1)
                    .is_some_and(|next| [quote, delimiter].contains(&Some(*next)))
            };
            let has_escapes = self
                .texts()
                .any(|text| memchr::memchr_iter(b'\\', text).any(|at| is_escape(text, at)));
            for backslash in [false, true].into_iter().filter(|backslash| has_escapes || !backslash) {
                ways.push(Dialect {
                    delimiter,
                    quote,
                    backslash,
                    padded: false,
                    quoted_empty_is_text: false,
                });
            }
        }
        Ok(ways)
    }

    /// Cuts the start of the text, and finds whether its cells are padded.
    fn split_start(&self, mut dialect: Dialect) -> (Dialect, Cells) {
        let mut cells = split(self.sample.start.to_vec(), dialect, self.sample.whole);
        if !dialect.padded && is_padded(&cells, dialect) {
            dialect.padded = true;
            cells = split(self.sample.start.to_vec(), dialect, self.sample.whole);
        }
        (dialect, cells)
    }

    fn try_dialect(&self, dialect: Dialect) -> Trial {
        let (dialect, mut cells) = self.split_start(dialect);
        if self.sample.whole {
            cells.drop_last_rows(self.context.options.skip_footer.unwrap_or(0));
        }
        let later: Vec<Cells> = self
            .sample
            .later
            .iter()
            .map(|text| split(text.clone(), dialect, true))
            .collect();
        let top = FirstRows::new(&cells, self.candidates);
        let start = HeaderSearch {
            top: &top,
            context: self.context,
            is_spaced: dialect.is_spaced(),
        }
        .start();
        if start.row >= top.rows.len() {
            return Trial {
                dialect,
                measures: Measures::default(),
                score: UNFIT,
            };
        }
        let measures = measure(&top, start, &later, self.candidates);
        Trial {
            dialect,
            score: self.score(dialect, &measures),
            measures,
        }
    }

    fn score(&self, dialect: Dialect, measures: &Measures) -> f64 {
        let proof = match measures.proof {
            Some(HeaderProof::Names) => 0.25,
            Some(HeaderProof::Types) => 0.1,
            _ if measures.width == self.context.known_columns().len() && self.context.remembered.headerless => 0.2,
            _ => 0.0,
        };
        // A few values in single quotes are more likely to be spelt that way than to be the file's quoting.
        let is_rare_quote = dialect.quote == Some(b'\'') && measures.quoted_cells < 0.15;
        let untidiness = 0.4 * measures.untidy
            + 0.1 * measures.wrapped
            + 0.06 * f64::from(measures.has_titles)
            + if is_rare_quote {
                0.1 * measures.quoted_rows + 0.001
            } else {
                0.0
            };
        let merit = proof + 0.2 * measures.typed - measures.foreign - untidiness;
        match dialect.delimiter {
            // Any text is a regular single column, so that wins only if its values are typed or nothing else fits.
            None if measures.foreign == 0.0 && measures.typed >= 0.5 => 1.2 + merit,
            None => 0.2 + 0.1 * merit.min(0.0) - 0.25 * f64::from(measures.is_first_delimited),
            Some(b' ') if self.context.options.delimiter.is_none() && !self.are_spaces_delimiters(measures) => UNFIT,
            Some(b' ') => 0.5 * measures.regular + merit,
            Some(rare) if self.is_unfit_rare(rare, measures) => UNFIT,
            // One name above rows that all split alike: the rows will be reported, rather than be taken for one column.
            Some(_) if measures.width == 1 && measures.is_even_below && measures.prose < 0.5 => {
                0.25 - 0.01 * untidiness
            }
            Some(_) if measures.width == 1 => -0.5 - 0.01 * untidiness,
            Some(delimiter) => {
                let is_promised = matches!(
                    (self.sample.extension.as_str(), delimiter),
                    ("tsv" | "tab", b'\t') | ("psv", b'|')
                );
                let breadth = 0.05 * (measures.width.min(16) as f64).log2();
                0.3 + measures.regular + merit + breadth + 0.15 * f64::from(is_promised)
            }
        }
    }

    fn is_unfit_rare(&self, delimiter: u8, measures: &Measures) -> bool {
        let is_rare = RARE_DELIMITERS.contains(&delimiter) && self.context.options.delimiter.is_none();
        // A table that took such a file for one column goes on doing so.
        is_rare && (measures.regular < 0.95 || !measures.is_even_below || self.context.known_columns().len() == 1)
    }

    /// Phrases have spaces too, so it takes quotes, alignment or typed columns to show that they cut cells.
    fn are_spaces_delimiters(&self, measures: &Measures) -> bool {
        let promises_commas = matches!(self.sample.extension.as_str(), "csv" | "tsv");
        let is_shown = measures.proof == Some(HeaderProof::Names)
            || measures.quoted_rows >= 0.5
            || measures.aligned >= 0.5
            || measures.typed > 0.5
            || (measures.typed > 0.0 && (measures.width >= 4 || !promises_commas));
        let is_regular = measures.regular >= 0.85 || (self.context.options.ragged && measures.typed > 0.0);
        measures.width > 1 && is_regular && is_shown
    }

    /// What to try if text that was taken for one column seems to have more.
    fn doubt_single_column(&self, trials: &[Trial]) -> Option<String> {
        let own = &trials.first()?.measures;
        if own.typed >= 0.5 || own.proof == Some(HeaderProof::Names) || own.quoted_rows >= 0.5 {
            return None;
        }
        let lines = self.sample.start.split(|byte| b"\r\n".contains(byte));
        let lines: Vec<&[u8]> = lines.filter(|line| !line.trim_ascii().is_empty()).take(60).collect();
        if let Some(widths) = suggest_widths(&lines).or_else(|| suggest_widths(&lines[lines.len() / 2..])) {
            let widths: Vec<String> = widths.iter().map(usize::to_string).collect();
            return Some(format!(
                "--widths {} cuts it into columns of fixed widths",
                widths.join(",")
            ));
        }
        let seems_cut = |trial: &&Trial| match trial.dialect.delimiter {
            Some(b' ') => {
                trial.measures.typed >= 0.4
                    || (trial.measures.is_even_below && trial.measures.regular > 0.95 && trial.measures.width > 2)
            }
            Some(_) => trial.measures.is_even_below || (trial.measures.typed >= 0.3 && own.foreign > 0.0),
            None => false,
        };
        let other = trials.iter().find(seems_cut)?;
        let more = if other.measures.regular < 0.95 {
            ", perhaps with --skip-rows or --ragged"
        } else {
            ""
        };
        Some(format!("{} cuts it into more{more}", delimiter_option(other.dialect)))
    }
}

fn delimiter_option(dialect: Dialect) -> String {
    match dialect.delimiter {
        None => "--delimiter none".into(),
        Some(b'\t') => "--delimiter tab".into(),
        Some(b' ') => "--delimiter space".into(),
        Some(delimiter) => format!("--delimiter '{}'", char::from(delimiter)),
    }
}

fn refuse_tie(best: &Trial, second: &Trial) -> Result<()> {
    let is_table = |trial: &Trial| {
        let is_usual = trial
            .dialect
            .delimiter
            .is_some_and(|delimiter| DELIMITERS.contains(&delimiter));
        is_usual && trial.measures.width > 1 && trial.measures.regular > 0.99
    };
    let are_alike = best.measures.has_titles || !second.measures.has_titles;
    if !is_table(best) || !is_table(second) || !are_alike || best.score - second.score >= MARGIN {
        return Ok(());
    }
    let [first, other] =
        [best, second].map(|trial| format!("{} ({} columns)", delimiter_option(trial.dialect), trial.measures.width));
    Err(Error::data("two delimiters cut it into a table equally well")
        .with_hint(format!("say which with {first} or {other}")))
}

/// Whether a line has no other delimiter that detection would try.
pub(super) fn has_only_delimiter(line: &[u8], delimiter: u8) -> bool {
    let mut all = DELIMITERS.iter().chain(RARE_DELIMITERS);
    all.all(|other| *other == delimiter || !occurs_outside_quotes(line, *other))
}

/// Whether some line has the byte outside double quotes.
fn occurs_outside_quotes(text: &[u8], wanted: u8) -> bool {
    let mut is_inside = false;
    memchr::memchr(wanted, text).is_some()
        && text.iter().any(|byte| {
            is_inside = !b"\r\n".contains(byte) && (is_inside != (*byte == b'"'));
            *byte == wanted && !is_inside
        })
}

fn opens_a_cell(text: &[u8], quote: u8, delimiter: Option<u8>) -> bool {
    memchr::memchr_iter(quote, text)
        .any(|at| at == 0 || text[at - 1].is_ascii_whitespace() || Some(text[at - 1]) == delimiter)
}

/// Whether spaces surround so many cells that they are layout. A few values that have them keep them.
fn is_padded(cells: &Cells, dialect: Dialect) -> bool {
    let rows = || {
        cells
            .records
            .iter()
            .filter(|record| record.width > 1 || dialect.delimiter.is_none())
    };
    let widest = rows().map(|record| record.width).max().unwrap_or(0).min(200);
    let has_spaces =
        |cell: &u32| !cells.is_quoted(*cell) && cells.cell(*cell).trim_ascii().len() < cells.cell(*cell).len();
    let is_mostly_padded = |column: &u32| {
        let all = rows()
            .filter(|record| *column < record.width)
            .map(|record| record.first_cell + column);
        let filled = all.filter(|cell| !cells.cell(*cell).is_empty());
        filled.clone().filter(has_spaces).count() * 2 >= filled.count().max(1)
    };
    (0..widest).filter(is_mostly_padded).count() as u32 >= (widest / 2).max(1)
}

/// How unusual it is for a value to hold the delimiter that this one holds, if any.
fn foreign_weight(text: &[u8]) -> f64 {
    let weight = |(at, byte): (usize, &u8)| match (byte, text.get(at + 1)) {
        (b'\t', _) => 0.4,
        (b',' | b';', Some(b' ')) => 0.01,
        (b',', Some(b'0'..=b'9')) if at > 0 && text[at - 1].is_ascii_digit() => 0.01,
        (b',', _) => 0.1,
        (b';' | b'|', _) => 0.14,
        _ => 0.0,
    };
    text.iter().enumerate().map(weight).fold(0.0, f64::max)
}

fn measure(top: &FirstRows, start: TableStart, later: &[Cells], candidates: &Candidates) -> Measures {
    let first = top.rows[start.row].record;
    let mut table: Vec<(&Cells, &Record)> = top.rows[start.row..]
        .iter()
        .map(|row| (top.cells, row.record))
        .collect();
    for cells in later {
        table.extend(
            cells
                .records
                .iter()
                .filter(|record| cells.used_width(record) > 0)
                .map(|record| (cells, record)),
        );
    }
    let mean = |of: &dyn Fn(&Cells, &Record) -> f64| {
        table.iter().map(|(cells, record)| of(cells, record)).sum::<f64>() / table.len() as f64
    };
    let share = |test: &dyn Fn(&Cells, &Record) -> bool| mean(&|cells, record| f64::from(test(cells, record)));
    let with_unquoted = |test: &dyn Fn(&[u8]) -> bool| share(&|cells, record| unquoted(cells, record).any(test));
    let room = first.width as usize + usize::from(start.lacks_first_name);
    let least = top.cells.used_width(first);
    let fitting =
        share(&|cells, record| !record.unclosed && record.width as usize >= least && cells.used_width(record) <= room);
    let usual = share(&|_, record| !record.unclosed && record.width as usize == top.usual_width && record.width > 1);
    let strays = top.cells.strays + later.iter().map(|cells| cells.strays).sum::<usize>();
    let foreign = |text: &[u8]| {
        Some(foreign_weight(text)).filter(|weight| *weight > 0.0 && candidates.family(text) == Family::Text)
    };
    let below = &table[1..];
    Measures {
        width: room,
        regular: fitting.max(0.9 * usual),
        typed: typed_share(top, start, &table[top.rows.len() - start.row..], candidates),
        foreign: mean(&|cells, record| unquoted(cells, record).filter_map(foreign).fold(0.0, f64::max)),
        untidy: (strays as f64 / table.len() as f64).min(1.0)
            + 0.5 * with_unquoted(&|text| text.starts_with(b"\"") != text.ends_with(b"\"")),
        wrapped: with_unquoted(&|text| matches!(text, [open @ (b'"' | b'\''), .., close] if open == close)),
        quoted_cells: mean(&|cells, record| {
            record.cells().filter(|cell| cells.is_quoted(*cell)).count() as f64 / f64::from(record.width)
        }),
        quoted_rows: share(&|cells, record| record.cells().any(|cell| cells.is_quoted(cell))),
        aligned: share(&|cells, record| cells.raw(record).trim_ascii().windows(2).any(|pair| pair == b"  ")),
        prose: (start.row..top.rows.len()).filter(|row| top.is_prose(*row)).count() as f64
            / (top.rows.len() - start.row) as f64,
        is_even_below: below.len() > 1
            && below
                .iter()
                .all(|(_, record)| record.width == below[0].1.width && record.width > 1),
        has_titles: top.rows[..start.row].iter().any(|title| !title.is_marked),
        proof: Some(start.proof),
        is_first_delimited: unquoted(top.cells, first).any(|text| text.iter().any(|byte| DELIMITERS.contains(byte))),
    }
}

fn unquoted<'a>(cells: &'a Cells, record: &Record) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    record
        .cells()
        .take(50)
        .filter(|cell| !cells.is_quoted(*cell))
        .map(|cell| cells.cell(cell))
}

/// The share of the cells of data, in the first rows and the later ones, that have the type of their column.
fn typed_share(top: &FirstRows, start: TableStart, later: &[(&Cells, &Record)], candidates: &Candidates) -> f64 {
    let columns = top.families_below(start.row);
    let mut typed = 0;
    let mut all = 0;
    let mut count = |family: Family, column: &Option<Family>| {
        all += u32::from(family != Family::Null);
        typed += u32::from(Some(family) == *column);
    };
    for row in top.rows.iter().skip(start.row.saturating_add(start.header_rows)) {
        for (family, column) in row.families.iter().zip(&columns) {
            count(*family, column);
        }
    }
    for (cells, record) in later {
        for (cell, column) in cells.of(record).zip(&columns) {
            count(candidates.family(cell), column);
        }
    }
    f64::from(typed) / f64::from(all.max(1))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::exec::Session;
    use crate::source::{Destination, PathResolver, ReadOptions};

    fn dialect(start: &str, end: &str) -> Result<Dialect> {
        let options = ReadOptions::new();
        let context = ReadContext::new(
            &Session::new()?,
            &options,
            Destination::default(),
            &PathResolver::default(),
        )?;
        let sample = TextSample {
            start: start.as_bytes(),
            whole: true,
            later: vec![end.into()],
            extension: "csv".into(),
            named_delimiter: None,
        };
        let search = DialectSearch {
            sample: &sample,
            context: &context,
            candidates: &Candidates::new(&options)?,
        };
        Ok(search.choose()?.0)
    }

    #[tokio::test]
    async fn the_delimiter_is_the_one_that_makes_rows_and_types_consistent() {
        let texts = [
            ("a;b\n1,5;2,5\n3,5;4\n", Some(b';')),
            ("1,5;2,5\n3,5;4,5\n", Some(b';')),
            ("x.png\t1,2,3\t4,5,6\ny.png\t7,8,9\t1,2,3\n", Some(b'\t')),
            ("\"a\",\"b\",\"c\"\n\"x\",\"p;q;\"\n\"y\",\"r;s;\"\n", Some(b',')),
            ("\"a b\" \"c\"\n\"d e\" \"f\"\n", Some(b' ')),
            ("Road name\nRoute 66\nHighway 1\n", None),
            ("city\nLima, Peru\nKyiv, Ukraine\n", None),
        ];
        for (text, delimiter) in texts {
            assert_eq!(dialect(text, "").unwrap().delimiter, delimiter, "{text}");
        }
    }

    #[tokio::test]
    async fn a_tie_is_refused_unless_later_rows_break_it() {
        let start = "a;b|c\nd;e|f\ng;h|i\n";
        let hint = dialect(start, "").unwrap_err().hint().unwrap().to_string();
        assert!(hint.contains("';'") && hint.contains("'|'"), "{hint}");
        assert_eq!(dialect(start, "j|k\nl|m\n").unwrap().delimiter, Some(b'|'));
    }

    #[tokio::test]
    async fn backslashes_are_escapes_only_where_the_text_needs_them() {
        assert!(dialect("id,v\n1,a\n", "2,\"say \\\"hi\\\" now\"\n").unwrap().backslash);
        assert!(!dialect("id,v\n1,\"a\\\\\"\"b\"\n2,\"c\\\\d\"\n", "").unwrap().backslash);
    }
}
