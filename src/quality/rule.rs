//! A rule, as a file or a program writes it.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::expectations::Expectation;
use super::intervals::Intervals;
use crate::document::Section;
use crate::error::{Error, Result};
use crate::exec::dialect::SqlDialect;
use crate::options::schema::{KeyDefinition, ValueSchema, section_schema};
use crate::options::{KeyError, Keys, Options, choice, options};
use crate::sql::check_syntax;
use crate::table::OnFail;
use crate::text;
use crate::text::period::Period;
use crate::text::zone::Zone;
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

impl ValueSchema for ValidAt {
    fn schema() -> serde_json::Value {
        let column = |key, description| KeyDefinition::of::<String>(key, description).required();
        section_schema([
            column("time", "The column of the checked table"),
            column(
                "from",
                "The column of the reference data that says when a row begins to hold",
            ),
            column(
                "to",
                "The column of the reference data that says when it no longer holds",
            ),
        ])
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
            /// With `every`: the zone whose clocks measure days and months.
            timezone: Option<String>,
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
            /// Kind: this expectation of Great Expectations is met, such as `expect_column_values_to_be_between`.
            expectation: Option<String>,
            /// The arguments of `expectation`, as a suite has them.
            kwargs: Option<Keys>,
            /// Judge only the rows where this SQL condition is true.
            r#where: Option<String>,
            /// Pass if at least this share of the rows or groups do.
            mostly: Option<f64>,
            /// What failing does to a write. The default is to fail it.
            on_fail: Option<OnFail>,
            /// Apply only to tables whose paths end in one of these.
            tables: Vec<String>,
            /// How its SQL is read. The default is the dialect of its job or session.
            dialect: Option<SqlDialect>,
        }
    }
}

/// What a rule demands.
pub(super) enum RuleKind<'a> {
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
    Expectation(Box<Expectation>),
}

/// The keys that a kind of rule is written with.
struct KindKeys {
    /// The key that gives a rule this kind.
    key: &'static str,
    required: &'static [&'static str],
    optional: &'static [&'static str],
}

const fn kind_keys(
    key: &'static str,
    required: &'static [&'static str],
    optional: &'static [&'static str],
) -> KindKeys {
    KindKeys {
        key,
        required,
        optional,
    }
}

/// A rule is of the first kind whose key it has.
const KINDS: [KindKeys; 16] = [
    kind_keys("metric", &["range"], &["group-by"]),
    kind_keys("not-null", &[], &[]),
    kind_keys("unique", &[], &[]),
    kind_keys("expect", &[], &[]),
    kind_keys("one-of", &["column"], &[]),
    kind_keys("matches", &["column"], &[]),
    kind_keys("type", &["column"], &[]),
    kind_keys("checksum", &["column"], &[]),
    kind_keys("references", &[], &["columns", "column", "valid-at"]),
    kind_keys("count", &[], &["group-by"]),
    kind_keys("every", &["column"], &["group-by", "timezone"]),
    kind_keys("max-age", &["column"], &[]),
    kind_keys("drift-from", &["column"], &["max-psi"]),
    kind_keys("uniform-by", &["column"], &["max-psi"]),
    kind_keys("range", &["column"], &[]),
    kind_keys("expectation", &[], &["kwargs"]),
];
const SHARED_KEYS: [&str; 6] = ["dialect", "name", "where", "mostly", "on-fail", "tables"];

fn at_key(key: &str, error: Error) -> KeyError {
    KeyError { key: key.into(), error }
}

impl Rule {
    /// Checks all that can be checked without a table.
    pub(super) fn kind(&self) -> Result<RuleKind<'_>, KeyError> {
        let key = self.kind_key()?;
        if let Some(condition) = &self.r#where {
            check_syntax(condition).map_err(|error| at_key("where", error))?;
        }
        if let Some(zone) = &self.timezone {
            Zone::parse(zone).map_err(|error| at_key("timezone", error))?;
        }
        let range = self
            .range
            .as_deref()
            .map(Intervals::parse)
            .transpose()
            .map_err(|error| at_key("range", error))?;
        let kind = self.read_kind(range).map_err(|error| at_key(key, error))?;
        let judges_whole_table = match &kind {
            RuleKind::Expectation(expectation) => !expectation.judges_rows(),
            RuleKind::Every(_) | RuleKind::MaxAge(_) | RuleKind::Drift(_) | RuleKind::Uniform => true,
            RuleKind::Metric(..) | RuleKind::Count(_) => self.group_by.is_empty(),
            _ => false,
        };
        if judges_whole_table && self.removes_rows() {
            let message = format!("`{key}` judges the whole table, so it has no rows to drop or quarantine");
            return Err(at_key("on-fail", Error::usage(message).with_hint("use fail or warn")));
        }
        Ok(kind)
    }

    /// The key of its kind, once it is known that its other keys go with that.
    fn kind_key(&self) -> Result<&'static str, KeyError> {
        let keys = self.to_keys();
        let Some(KindKeys {
            key,
            required,
            optional,
        }) = KINDS.into_iter().find(|kind| keys.contains_key(kind.key))
        else {
            let hint = format!("give it one of {}", KINDS.map(|kind| kind.key).join(", "));
            return Err(at_key("", Error::usage("this rule has no kind").with_hint(hint)));
        };
        let allowed = [&[key][..], required, optional, &SHARED_KEYS[..]].concat();
        if let Some(stray) = keys.keys().find(|other| !allowed.contains(&other.as_str())) {
            let error = Error::usage(format!("`{stray}` does not go with `{key}`"))
                .with_hint("a rule has one kind; start another [[check]] for the next");
            return Err(at_key(stray, error));
        }
        if let Some(missing) = required.iter().find(|other| !keys.contains_key(**other)) {
            return Err(at_key(key, Error::usage(format!("`{key}` needs `{missing}`"))));
        }
        let out_of_range = |key: &str| {
            let error = Error::usage(format!("`{key}` cannot be {}", keys[key]));
            at_key(key, error.with_hint("write a share as 0.99"))
        };
        if self.mostly.is_some_and(|share| !(0.0..=1.0).contains(&share)) {
            return Err(out_of_range("mostly"));
        }
        if self.max_psi.is_some_and(|psi| psi < 0.0) {
            return Err(out_of_range("max-psi"));
        }
        Ok(key)
    }

    pub(super) fn removes_rows(&self) -> bool {
        matches!(self.on_fail, Some(OnFail::Drop | OnFail::Quarantine))
    }

    /// The share of its rows or groups that must pass, unless that is all.
    pub(super) fn least_share(&self) -> Option<f64> {
        self.mostly.or_else(|| self.kwargs.as_ref()?.get("mostly")?.as_f64())
    }

    fn read_kind(&self, range: Option<Intervals>) -> Result<RuleKind<'_>> {
        Ok(if let Some(range) = range {
            match &self.metric {
                Some(metric) => {
                    check_syntax(metric)?;
                    RuleKind::Metric(metric, range)
                }
                None => RuleKind::Range(range),
            }
        } else if let Some(name) = &self.expectation {
            RuleKind::Expectation(Box::new(Expectation::read(name, self.kwargs.as_ref())?))
        } else if let Some(condition) = &self.expect {
            check_syntax(condition)?;
            RuleKind::Expect(condition)
        } else if let Some(pattern) = &self.matches {
            regex::Regex::new(pattern).map_err(|error| Error::usage(error.to_string()))?;
            RuleKind::Matches(pattern)
        } else if let Some(name) = &self.r#type {
            RuleKind::Type(types::parse(name)?)
        } else if let Some(Checksum::Luhn) = self.checksum {
            RuleKind::Luhn
        } else if let Some(other) = &self.references {
            if self.column.is_none() && self.columns.is_empty() {
                return Err(Error::usage("`references` needs `columns`"));
            }
            RuleKind::References(other)
        } else if let Some(count) = &self.count {
            RuleKind::Count(Intervals::parse(count)?.of_numbers()?)
        } else if let Some(period) = &self.every {
            RuleKind::Every(Period::parse(period)?)
        } else if let Some(age) = &self.max_age {
            RuleKind::MaxAge(text::micros(age)?)
        } else if let Some(baseline) = &self.drift_from {
            RuleKind::Drift(baseline)
        } else if !self.uniform_by.is_empty() {
            RuleKind::Uniform
        } else if !self.one_of.is_empty() {
            RuleKind::OneOf
        } else if !self.unique.is_empty() {
            RuleKind::Unique
        } else {
            RuleKind::NotNull
        })
    }

    pub(crate) fn check(&self) -> Result<()> {
        self.kind()
            .map(drop)
            .map_err(|error| error.error.at(format_args!("rule `{}`", self.title())))
    }

    /// Its name, or its keys in a line.
    pub(crate) fn title(&self) -> String {
        if let (None, Some(name)) = (&self.name, &self.expectation) {
            return Expectation::title(name, self.kwargs.as_ref());
        }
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
    pub(crate) fn applies_to(&self, table: &crate::storage::Location) -> bool {
        let mut places = vec![table.main_line().canonical()];
        places.extend(table.glue_name().map(ToString::to_string));
        let is_named = |name: &String| {
            let name = name.trim_start_matches("../").trim_start_matches("./");
            places.iter().any(|place| Path::new(place).ends_with(name))
        };
        self.tables.is_empty() || self.tables.iter().any(is_named)
    }

    /// Whether, in an append, it must see the rows that are in the table already.
    pub(crate) fn reads_existing_rows(&self) -> bool {
        !self.unique.is_empty()
            || self
                .expectation
                .as_deref()
                .is_some_and(Expectation::is_about_duplicates)
    }

    /// The same rule, with the paths in it starting from `folder`.
    pub(crate) fn within(mut self, folder: Option<&PathBuf>) -> Self {
        for path in [&mut self.references, &mut self.drift_from].into_iter().flatten() {
            if let Some(folder) = folder
                && !path.contains("://")
            {
                *path = folder.join(&path).to_string_lossy().into();
            }
        }
        self
    }

    pub(crate) fn read(section: &Section) -> Result<Self> {
        section.read(|keys| {
            let rule = Self::from_keys(keys, &[])?;
            rule.kind()?;
            Ok(rule)
        })
    }
}
