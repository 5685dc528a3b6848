//! A rule, as a file or a program writes it.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::intervals::Intervals;
use crate::document::{Document, Section};
use crate::error::{Error, Result};
use crate::options::{KeyError, Options, choice, options, refuse_unknown};
use crate::sql::check_syntax;
use crate::table::OnFail;
use crate::text;
use crate::text::period::Period;
use crate::types::{self, render};

choice! {
    /// A kind of check digit.
    pub enum Checksum {
        /// That of payment cards
        Luhn,
    }
}

/// When a row of reference data holds: from `from`, up to but not including `to`. A null leaves that end open.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ValidAt {
    pub(super) time: String,
    pub(super) from: String,
    pub(super) to: String,
}

impl ValidAt {
    /// `time` is a column of the checked table; `from` and `to` are columns of the reference data.
    pub fn new(time: impl Into<String>, from: impl Into<String>, to: impl Into<String>) -> Self {
        Self {
            time: time.into(),
            from: from.into(),
            to: to.into(),
        }
    }
}

options! {
    /// Something that must hold of a table. It has exactly one kind. A null passes every kind but `not_null`.
    ///
    /// ```
    /// use limno::{OnFail, Rule};
    ///
    /// let plausible = Rule::new().column("power").range("[0, 10]").mostly(0.99).on_fail(OnFail::Quarantine);
    /// ```
    without flags pub struct Rule {
        required {}
        optional {
            /// What to call it.
            name: Option<String>,
            /// The column, for the kinds that have one.
            column: Option<String>,
            /// The columns for `references`, each a name that both sides have, or `ours=theirs`.
            columns: Vec<String>,
            /// Kind: these columns have no nulls.
            not_null: Vec<String>,
            /// Kind: no two rows have the same values in these columns.
            unique: Vec<String>,
            /// Kind: this SQL condition is never false.
            expect: Option<String>,
            /// Kind: `column` has only these values.
            one_of: Vec<String>,
            /// Kind: `column` is in these intervals, such as `[0, 10) or (20, inf)`. Also the bounds of a `metric`.
            range: Option<String>,
            /// Kind: `column` matches this regular expression.
            matches: Option<String>,
            /// Kind: `column` can be read as this type.
            r#type: Option<String>,
            /// Kind: `column` has a right check digit.
            checksum: Option<Checksum>,
            /// Kind: `columns` are found in this table or file.
            references: Option<String>,
            /// With `references`: the row found must hold at the checked row's time.
            valid_at: Option<ValidAt>,
            /// The groups for `count`, `every` and `metric`.
            group_by: Vec<String>,
            /// Kind: the number of rows in each group is in these intervals.
            count: Option<String>,
            /// Kind: no time in `column` is more than this after the one before.
            every: Option<String>,
            /// Kind: the newest time in `column` is at most this old.
            max_age: Option<String>,
            /// Kind: this SQL aggregate is in `range`.
            metric: Option<String>,
            /// Kind: `column` is distributed as it is in this table or file.
            drift_from: Option<String>,
            /// Kind: `column` is distributed in each of these groups as it is in all.
            uniform_by: Vec<String>,
            /// The greatest population stability index that `drift_from` and `uniform_by` allow. The default is 0.2.
            max_psi: Option<f64>,
            /// Judge only the rows where this SQL condition is true.
            r#where: Option<String>,
            /// Pass if at least this share of the rows or groups do.
            mostly: Option<f64>,
            /// What failing does to a write. The default is to fail it.
            on_fail: Option<OnFail>,
            /// Apply only to tables whose paths end in one of these.
            tables: Vec<String>,
        }
    }
}

/// What a rule demands.
pub(super) enum Kind<'a> {
    NotNull,
    Unique,
    Expect(&'a str),
    OneOf,
    Range(Intervals),
    Matches(&'a str),
    Type(arrow::datatypes::DataType),
    Luhn,
    References(&'a str),
    Metric(&'a str, Intervals),
    Count(Intervals),
    Every(Period),
    MaxAge(i64),
    Drift(&'a str),
    Uniform,
}

/// Each kind's key, and the other keys that it takes. It needs the first so many of them.
const KINDS: [(&str, &[&str], usize); 15] = [
    ("metric", &["range", "group-by"], 1),
    ("not-null", &[], 0),
    ("unique", &[], 0),
    ("expect", &[], 0),
    ("one-of", &["column"], 1),
    ("matches", &["column"], 1),
    ("type", &["column"], 1),
    ("checksum", &["column"], 1),
    ("references", &["columns", "column", "valid-at"], 0),
    ("count", &["group-by"], 0),
    ("every", &["column", "group-by"], 1),
    ("max-age", &["column"], 1),
    ("drift-from", &["column", "max-psi"], 1),
    ("uniform-by", &["column", "max-psi"], 1),
    ("range", &["column"], 1),
];
const SHARED_KEYS: [&str; 5] = ["name", "where", "mostly", "on-fail", "tables"];

impl Rule {
    /// Checks all that can be checked without a table.
    pub(super) fn kind(&self) -> Result<Kind<'_>, KeyError> {
        let (keys, at) = (self.to_keys(), |key: &str| {
            let key = key.to_string();
            move |error| KeyError { key, error }
        });
        let Some((key, others, needed)) = KINDS.iter().find(|(key, ..)| keys.contains_key(*key)) else {
            return Err(at("")(Error::usage("this rule has no kind").with_hint(format!(
                "give it one of {}",
                KINDS.map(|(key, ..)| key).join(", ")
            ))));
        };
        if let Some(stray) = keys
            .keys()
            .find(|other| other != key && !others.contains(&other.as_str()) && !SHARED_KEYS.contains(&other.as_str()))
        {
            return Err(at(stray)(
                Error::usage(format!("`{stray}` does not go with `{key}`"))
                    .with_hint("a rule has one kind; start another [[check]] for the next"),
            ));
        }
        if let Some(missing) = others[..*needed].iter().find(|other| !keys.contains_key(**other)) {
            return Err(at(key)(Error::usage(format!("`{key}` needs `{missing}`"))));
        }
        for (key, wrong) in [
            ("mostly", self.mostly.is_some_and(|share| !(0.0..=1.0).contains(&share))),
            ("max-psi", self.max_psi.is_some_and(|psi| psi < 0.0)),
        ] {
            if wrong {
                return Err(at(key)(
                    Error::usage(format!("`{key}` cannot be {}", keys[key])).with_hint("write a share as 0.99"),
                ));
            }
        }
        self.r#where
            .iter()
            .try_for_each(|condition| check_syntax(condition))
            .map_err(at("where"))?;
        let range = self
            .range
            .as_deref()
            .map(Intervals::parse)
            .transpose()
            .map_err(at("range"))?;
        let kind = self.read_kind(range).map_err(at(key))?;
        let has_no_rows = matches!(kind, Kind::Every(_) | Kind::MaxAge(_) | Kind::Drift(_) | Kind::Uniform)
            || matches!(kind, Kind::Metric(..) | Kind::Count(_) if self.group_by.is_empty());
        if has_no_rows && matches!(self.on_fail, Some(OnFail::Drop | OnFail::Quarantine)) {
            return Err(at("on-fail")(
                Error::usage(format!(
                    "`{key}` judges the whole table, so it has no rows to drop or quarantine"
                ))
                .with_hint("use fail or warn"),
            ));
        }
        Ok(kind)
    }

    fn read_kind(&self, range: Option<Intervals>) -> Result<Kind<'_>> {
        Ok(match (self, range) {
            (
                Self {
                    metric: Some(metric), ..
                },
                Some(range),
            ) => check_syntax(metric).map(|()| Kind::Metric(metric, range))?,
            (_, Some(range)) => Kind::Range(range),
            (
                Self {
                    expect: Some(condition),
                    ..
                },
                _,
            ) => check_syntax(condition).map(|()| Kind::Expect(condition))?,
            (
                Self {
                    matches: Some(pattern), ..
                },
                _,
            ) => regex::Regex::new(pattern)
                .map(|_| Kind::Matches(pattern))
                .map_err(|error| Error::usage(error.to_string()))?,
            (Self { r#type: Some(name), .. }, _) => Kind::Type(types::parse(name)?),
            (
                Self {
                    checksum: Some(Checksum::Luhn),
                    ..
                },
                _,
            ) => Kind::Luhn,
            (
                Self {
                    references: Some(_),
                    column: None,
                    columns,
                    ..
                },
                _,
            ) if columns.is_empty() => {
                return Err(Error::usage("`references` needs `columns`"));
            }
            (
                Self {
                    references: Some(other),
                    ..
                },
                _,
            ) => Kind::References(other),
            (Self { count: Some(count), .. }, _) => {
                Kind::Count(Intervals::parse(count).and_then(Intervals::of_numbers)?)
            }
            (
                Self {
                    every: Some(period), ..
                },
                _,
            ) => Kind::Every(Period::parse(period)?),
            (Self { max_age: Some(age), .. }, _) => Kind::MaxAge(text::micros(age)?),
            (
                Self {
                    drift_from: Some(baseline),
                    ..
                },
                _,
            ) => Kind::Drift(baseline),
            _ if !self.uniform_by.is_empty() => Kind::Uniform,
            _ if !self.one_of.is_empty() => Kind::OneOf,
            _ if !self.unique.is_empty() => Kind::Unique,
            _ => Kind::NotNull,
        })
    }

    pub(crate) fn check(&self) -> Result<()> {
        self.kind()
            .map(drop)
            .map_err(|error| error.error.at(format_args!("rule `{}`", self.title())))
    }

    /// Its name, or its keys in a line.
    pub(crate) fn title(&self) -> String {
        let phrase = |(key, value): (String, serde_json::Value)| {
            let words = value.as_array().map_or(render::plain(&value), |items| {
                items.iter().map(render::plain).collect::<Vec<_>>().join(", ")
            });
            match key.as_str() {
                "column" | "columns" | "expect" => Some(words),
                "mostly" | "on-fail" | "tables" | "valid-at" | "max-psi" => None,
                _ => Some(format!("{key} {words}")),
            }
        };
        self.name.clone().unwrap_or_else(|| {
            self.to_keys()
                .into_iter()
                .filter_map(phrase)
                .collect::<Vec<_>>()
                .join(" ")
        })
    }

    /// Whether it is meant for the table with this absolute path or URL.
    pub(crate) fn applies_to(&self, table: &str) -> bool {
        self.tables.is_empty()
            || self
                .tables
                .iter()
                .any(|name| Path::new(table).ends_with(name.trim_start_matches("../").trim_start_matches("./")))
    }

    /// Whether, in an append, it must see the rows that are in the table already.
    pub(crate) fn reads_existing_rows(&self) -> bool {
        !self.unique.is_empty()
    }

    /// The same rule, with the paths in it starting from `folder`.
    pub(crate) fn within(mut self, folder: Option<&PathBuf>) -> Self {
        for path in [&mut self.references, &mut self.drift_from]
            .into_iter()
            .flatten()
            .filter(|path| !path.contains("://"))
        {
            *path = folder.map_or(path.clone(), |folder| folder.join(&path).to_string_lossy().into());
        }
        self
    }

    pub(crate) fn read(section: &Section) -> Result<Self> {
        section.read(|keys| Self::from_keys(keys, &[]).and_then(|rule| rule.kind().map(drop).map(|()| rule.clone())))
    }
}

/// The rules of a file.
#[derive(Debug, Clone)]
pub struct Rules(Vec<Rule>);

impl Rules {
    /// Reads the `[[check]]` sections of a TOML file. Paths in it are relative to the file.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        let document = Document::read(path.as_ref(), &[])?;
        let root = document.root();
        root.read(|keys| refuse_unknown(keys, &["check".into()]))?;
        let rules = root
            .list("check")?
            .iter()
            .map(|section| Ok(Rule::read(section)?.within(document.folder().as_ref())))
            .collect::<Result<Vec<_>>>()?;
        if rules.is_empty() {
            Err(root.mistake("", Error::usage("it has no [[check]]")))
        } else {
            Ok(Self(rules))
        }
    }
}

impl std::ops::Deref for Rules {
    type Target = [Rule];

    fn deref(&self) -> &[Rule] {
        &self.0
    }
}
