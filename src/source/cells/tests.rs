//! Random tables, written in random dialects, come back as they were, wherever the chunks are cut.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::error::{ErrorKind, Result};
use crate::exec::Session;
use crate::exec::operators::retype::OnBadRow;
use crate::exec::run::collect_rows;
use crate::source::context::{Destination, ReadContext};
use crate::source::{PathResolver, ReadOptions, SourceListing};
use crate::types::render;

/// The rows as JSON objects, and how many were rejected.
async fn read(session: &Session, bytes: &[u8], options: &ReadOptions, chunk_bytes: usize) -> Result<(Value, u64)> {
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, bytes)?;
    let context = ReadContext {
        chunk_bytes,
        ..ReadContext::new(session, options, Destination::default(), &PathResolver::default())?
    };
    let opened = SourceListing::of(&[file.path().to_string_lossy().into()], context)
        .await?
        .open(crate::source::Inference::AllRows)
        .await?;
    let Some(frame) = &opened.frame else {
        return Ok((Value::Null, 0));
    };
    Ok((
        render::objects(&collect_rows(session, frame).await?)?.into(),
        opened.summary().await?.rejects.count,
    ))
}

struct Style {
    delimiter: char,
    quote: char,
    backslash: bool,
    quote_all: bool,
    newline: &'static str,
    decimal_comma: bool,
    date: &'static str,
    null: &'static str,
}

impl Style {
    fn random(random: &mut StdRng) -> Self {
        Self {
            delimiter: *[',', ';', '\t', '|'].choose(random).unwrap(),
            quote: *['"', '"', '\''].choose(random).unwrap(),
            backslash: random.random_bool(0.25),
            quote_all: random.random_bool(0.2),
            newline: ["\n", "\r\n", "\r"].choose(random).unwrap(),
            decimal_comma: random.random_bool(0.3),
            date: ["%Y-%m-%d", "%d/%m/%Y", "%-m/%-d/%Y", "%d.%m.%Y", "%d %b %Y"]
                .choose(random)
                .unwrap(),
            null: ["", "NA", "?", "NULL"].choose(random).unwrap(),
        }
    }

    fn field(&self, text: &str, force: bool) -> String {
        let special = text.contains([self.delimiter, '"', '\'', '\n', '\r', '\\']) || text.trim() != text;
        if !special && !force && !self.quote_all {
            return text.into();
        }
        let (quote, escape) = (self.quote, if self.backslash { '\\' } else { self.quote });
        let text = if self.backslash {
            text.replace('\\', "\\\\")
        } else {
            text.into()
        };
        format!("{quote}{}{quote}", text.replace(quote, &format!("{escape}{quote}")))
    }

    /// A random value of a kind, and how it is written. The first row leaves no doubt about the formats.
    fn cell(&self, kind: usize, first: bool, random: &mut StdRng) -> (Value, String) {
        if !first && random.random_bool(0.15) {
            return (Value::Null, if kind == 0 { String::new() } else { self.null.into() });
        }
        let (value, text) = match kind {
            0 => {
                let pieces = [
                    "word", "NA", " ", ",", ";", "\t", "|", "\"", "'", "\n", "\r\n", "é", "中", "7",
                ];
                let text: String = (0..random.random_range(0..4))
                    .map(|_| *pieces.choose(random).unwrap())
                    .collect();
                let text = format!("x{text}{}", if first { self.quote } else { 'y' });
                return (text.as_str().into(), self.field(&text, true));
            }
            1 => Some(random.random::<i64>() >> random.random_range(0..64))
                .map(|number| (json!(number), number.to_string()))
                .unwrap(),
            2 => {
                let text = format!("{}.{:02}", random.random_range(-999..999), random.random_range(0..100));
                (
                    json!(text.parse::<f64>().unwrap()),
                    if self.decimal_comma {
                        text.replace('.', ",")
                    } else {
                        text
                    },
                )
            }
            3 => {
                let day = chrono::NaiveDate::from_ymd_opt(
                    random.random_range(1950..2050),
                    random.random_range(1..13),
                    if first { 28 } else { random.random_range(1..29) },
                );
                (
                    day.unwrap().to_string().into(),
                    day.unwrap().format(self.date).to_string(),
                )
            }
            _ => Some(random.random_bool(0.5))
                .map(|flag| (json!(flag), flag.to_string()))
                .unwrap(),
        };
        (value, self.field(&text, false))
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn random_tables_in_random_dialects_come_back_whole() {
    let session = Session::new().unwrap();
    for seed in 0..150 {
        let random = &mut StdRng::seed_from_u64(seed);
        let style = Style::random(random);
        let kinds: Vec<usize> = [1, 0]
            .into_iter()
            .chain((0..random.random_range(0..4)).map(|_| random.random_range(0..5)))
            .collect();
        let line = |fields: Vec<String>| fields.join(&style.delimiter.to_string()) + style.newline;
        let mut text = line(
            (0..kinds.len())
                .map(|column| style.field(&format!("c{column}"), false))
                .collect(),
        );
        let mut expected = Vec::new();
        for row in 0..random.random_range(1..25) {
            let cell = |(column, kind): (usize, &usize)| style.cell(*kind, row == 0 || column == 0, random);
            let (values, fields): (Vec<Value>, Vec<String>) = kinds.iter().enumerate().map(cell).unzip();
            expected.push(
                values
                    .into_iter()
                    .enumerate()
                    .map(|(column, value)| (format!("c{column}"), value))
                    .collect::<Value>(),
            );
            text.push_str(&line(fields));
        }
        let text = if random.random_bool(0.3) {
            text.trim_end_matches(style.newline)
        } else {
            &text
        };
        let bytes: Vec<u8> = match random.random_range(0..4) {
            0 => format!("\u{feff}{text}")
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect(),
            1 => format!("\u{feff}{text}").into(),
            _ => text.into(),
        };
        for chunk_bytes in [1, random.random_range(2..200), 1 << 20] {
            let found = read(&session, &bytes, &ReadOptions::new(), chunk_bytes)
                .await
                .map_err(|error| error.to_string());
            assert_eq!(
                found,
                Ok((expected.clone().into(), 0)),
                "seed {seed}, chunks of {chunk_bytes}:\n{text}"
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn noise_never_panics_and_reads_the_same_in_any_chunks() {
    let (session, options) = (
        Session::new().unwrap(),
        ReadOptions::new().on_bad_row(OnBadRow::Quarantine).day_first(true),
    );
    let pieces: [&[u8]; 24] = [
        b",",
        b",",
        b";",
        b"\"",
        b"\"",
        b"'",
        b"\\",
        b"\n",
        b"\n",
        b"\r",
        b" ",
        b"\t",
        b"#",
        b"a",
        b"1",
        b"0.5",
        b"1e9",
        b"1/2/2020",
        b"\xE9",
        b"\xC3\xA9",
        b"sep=",
        b"{",
        b"[",
        b"\0",
    ];
    let rounds = std::env::var("LIMNO_FUZZ").map_or(400, |rounds| rounds.parse().unwrap());
    for seed in 0..rounds {
        let random = &mut StdRng::seed_from_u64(seed);
        let bytes: Vec<u8> = (0..random.random_range(0..60))
            .flat_map(|_| pieces.choose(random).unwrap().to_vec())
            .collect();
        let outcome = async |chunk_bytes| {
            read(&session, &bytes, &options, chunk_bytes)
                .await
                .map_err(|error| (error.kind(), error.to_string().contains("damaged")))
        };
        let whole = outcome(1 << 20).await;
        assert!(
            !matches!(whole, Err((ErrorKind::Internal, _) | (_, true))),
            "seed {seed}: {}",
            bytes.escape_ascii()
        );
        assert_eq!(
            outcome(random.random_range(1..9)).await,
            whole,
            "seed {seed}: {}",
            bytes.escape_ascii()
        );
    }
}
