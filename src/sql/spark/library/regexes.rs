//! Functions that match patterns.

use super::function::{RowArguments, SparkFunction, ok, strict};
use crate::error::{Error, Result};
use crate::sql::spark::values::patterns::{JavaRegex, RegexMatch, is_like};
use crate::sql::spark::values::scalar::Scalar;

pub(super) static FUNCTIONS: &[SparkFunction] = &[
    strict("like(string, string, string?) boolean", |row| {
        ok(is_like(row.text(0), row.text(1), escape(row)?)?)
    }),
    strict("ilike(string, string, string?) boolean", |row| {
        ok(is_like(
            &row.text(0).to_lowercase(),
            &row.text(1).to_lowercase(),
            escape(row)?,
        )?)
    }),
    strict("rlike regexp regexp_like(string, string) boolean", |row| {
        ok(JavaRegex::of(row.text(1))?.is_match(row.text(0))?)
    }),
    strict("regexp_extract(string, string, int?) string", |row| {
        match matches(row, 1)?.first() {
            Some(found) => ok(found.group(row.int_or(2, 1))?),
            None => ok(""),
        }
    }),
    strict("regexp_extract_all(string, string, int?) array<string>", |row| {
        matches(row, usize::MAX)?
            .iter()
            .map(|found| found.group(row.int_or(2, 1)))
            .collect()
    }),
    strict("regexp_substr(string, string) string", |row| {
        let found = matches(row, 1)?.first().map(|found| found.group(0)).transpose()?;
        ok(found.filter(|text| !text.is_empty()))
    }),
    strict("regexp_count(string, string) int", |row| {
        ok(matches(row, usize::MAX)?.len())
    }),
    strict("regexp_instr(string, string, int?) int", |row| {
        ok(matches(row, 1)?
            .first()
            .map_or(0, |found| row.text(0)[..found.start].chars().count() + 1))
    }),
    strict("regexp_replace(string, string, string, int?) string", replace),
    strict("split(string, string, int?) array<string>", split),
];

fn matches<'a>(row: &RowArguments<'a>, most: usize) -> Result<Vec<RegexMatch<'a>>> {
    JavaRegex::of(row.text(1))?.matches(row.text(0), most)
}

fn escape(row: &RowArguments) -> Result<char> {
    row.text_or(2, "\\")
        .parse()
        .map_err(|_| Error::usage("ESCAPE takes one character"))
}

fn replace(row: &RowArguments) -> Result<Scalar> {
    let skipped = usize::try_from(row.int_or(3, 1) - 1).map_err(|_| Error::usage("regexp_replace() counts from 1"))?;
    let start = match row.text(0).char_indices().nth(skipped) {
        Some((start, _)) => start,
        None if skipped == 0 => 0,
        None => return ok(row.get(0)),
    };
    let (kept, text) = row.text(0).split_at(start);
    let mut replaced = kept.to_string();
    let mut end = 0;
    for found in JavaRegex::of(row.text(1))?.matches(text, usize::MAX)? {
        replaced.push_str(&text[end..found.start]);
        found.expand(row.text(2), &mut replaced)?;
        end = found.end;
    }
    ok(replaced + &text[end..])
}

fn split(row: &RowArguments) -> Result<Scalar> {
    let mut pieces = JavaRegex::of(row.text(1))?.split(row.text(0), row.int(2))?;
    // An empty pattern gives the characters, and no empty piece after them.
    if row.text(1).is_empty() && pieces.len() > 1 {
        pieces.pop_if(|last| last.is_empty());
    }
    Ok(pieces.into_iter().collect())
}
