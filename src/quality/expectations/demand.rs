//! What each expectation demands, read from its name and arguments.

use serde::Deserialize;
use serde_json::Value;

use super::columns::ColumnsDemand;
use super::kwargs::ExpectationArguments;
use super::operand::ValueLimits;
use super::pandas_query::parse_query;
use super::python_regex::{from_like, translate};
use super::row_condition::RowCondition;
use super::rows::{IgnoredRows, MatchOn, RowDemand, RowTest};
use super::statistics::{JudgedStatistic, QuantileMethod, ValuesDemand};
use super::type_names::TypeNames;
use crate::error::{At, Error, Result};
use crate::options::Keys;
use crate::sql::check_syntax;

pub(super) enum Demand {
    /// Of each row.
    Rows(RowDemand),
    /// Of a column's values together.
    Values(String, ValuesDemand),
    RowCount(ValueLimits),
    ColumnCount(ValueLimits),
    /// Of the names of the columns.
    Columns(ColumnsDemand),
    Type(String, TypeNames),
}

/// One expectation, checked as far as it can be without a table.
pub(in crate::quality) struct Expectation {
    pub(super) demand: Demand,
    pub(super) row_condition: Option<RowCondition>,
}

impl Expectation {
    pub fn read(name: &str, keys: Option<&Keys>) -> Result<Self> {
        let mut kwargs = ExpectationArguments::new(keys);
        let Some(demand) = read_demand(name, &mut kwargs).at(name)? else {
            return Err(Error::usage(format!("limno has no counterpart of `{name}`"))
                .with_hint("remove it from the suite, and write what it demands as a [[check]] of a TOML rules file"));
        };
        let row_condition = read_row_condition(&mut kwargs).at(format_args!("{name}: `row_condition`"))?;
        if matches!(demand, Demand::Rows(_) | Demand::Type(..))
            && let Some(share) = kwargs.optional::<f64>("mostly").at(name)?
            && !(0.0..=1.0).contains(&share)
        {
            return Err(Error::usage(format!("{name}: `mostly` cannot be {share}")).with_hint("write a share as 0.99"));
        }
        kwargs.finish().at(name)?;
        Ok(Self { demand, row_condition })
    }

    /// Whether it can name the rows that fail.
    pub fn judges_rows(&self) -> bool {
        matches!(self.demand, Demand::Rows(_))
    }

    /// Whether an expectation of this name compares each row with all others.
    pub fn is_about_duplicates(name: &str) -> bool {
        [
            "expect_column_values_to_be_unique",
            "expect_compound_columns_to_be_unique",
        ]
        .contains(&name)
    }

    /// Its name, and the columns that it is about.
    pub fn title(name: &str, keys: Option<&Keys>) -> String {
        let mut columns: Vec<&str> = Vec::new();
        for key in ["column", "column_A", "column_B", "column_list"] {
            match keys.and_then(|keys| keys.get(key)) {
                Some(Value::String(column)) => columns.push(column),
                Some(Value::Array(list)) if !name.starts_with("expect_table_") => {
                    columns.extend(list.iter().filter_map(Value::as_str));
                }
                _ => {}
            }
        }
        if columns.is_empty() {
            name.into()
        } else {
            format!("{name} ({})", columns.join(", "))
        }
    }
}

fn read_demand(name: &str, kwargs: &mut ExpectationArguments) -> Result<Option<Demand>> {
    let Some(name) = name.strip_prefix("expect_") else {
        return Ok(None);
    };
    if let Some(test) = column_test(name, kwargs)? {
        let is_about_nulls = matches!(test, RowTest::Null | RowTest::NotNull);
        return Ok(Some(Demand::Rows(RowDemand {
            columns: vec![kwargs.required("column")?],
            ignored: if is_about_nulls {
                IgnoredRows::Never
            } else {
                IgnoredRows::AllMissing
            },
            test,
        })));
    }
    if let Some(demand) = values_demand(name, kwargs)? {
        return Ok(Some(Demand::Values(kwargs.required("column")?, demand)));
    }
    if let Some(demand) = several_columns_demand(name, kwargs)? {
        return Ok(Some(Demand::Rows(demand)));
    }
    table_demand(name, kwargs)
}

fn limits(kwargs: &mut ExpectationArguments) -> Result<ValueLimits> {
    Ok(ValueLimits {
        min: kwargs.optional("min_value")?.unwrap_or_default(),
        max: kwargs.optional("max_value")?.unwrap_or_default(),
        strict_min: kwargs.flag("strict_min")?,
        strict_max: kwargs.flag("strict_max")?,
    })
}

/// Of which at least one is given.
fn some_limits(kwargs: &mut ExpectationArguments) -> Result<ValueLimits> {
    let limits = limits(kwargs)?;
    if limits.min.is_null() && limits.max.is_null() {
        return Err(Error::usage("it needs `min_value` or `max_value`"));
    }
    Ok(limits)
}

fn exactly(kwargs: &mut ExpectationArguments) -> Result<ValueLimits> {
    let value: Value = kwargs.required("value")?;
    Ok(ValueLimits::inclusive(value.clone(), value))
}

/// For the expectations that judge each value of one column.
fn column_test(name: &str, kwargs: &mut ExpectationArguments) -> Result<Option<RowTest>> {
    Ok(Some(match name {
        "column_values_to_be_null" => RowTest::Null,
        "column_values_to_not_be_null" => RowTest::NotNull,
        "column_values_to_be_unique" => RowTest::Unique,
        "column_values_to_be_between" => RowTest::Within(some_limits(kwargs)?),
        "column_values_to_be_in_set" => RowTest::InSet(kwargs.required("value_set")?),
        "column_values_to_not_be_in_set" => RowTest::NotInSet(kwargs.required("value_set")?),
        "column_value_lengths_to_be_between" => RowTest::Length(some_limits(kwargs)?),
        "column_value_lengths_to_equal" => RowTest::Length(exactly(kwargs)?),
        _ => return pattern_test(name, kwargs),
    }))
}

/// The name of each of these expectations ends in that of its argument.
fn pattern_test(name: &str, kwargs: &mut ExpectationArguments) -> Result<Option<RowTest>> {
    let unwanted = name.strip_prefix("column_values_to_not_match_");
    let key = unwanted.or(name.strip_prefix("column_values_to_match_"));
    let patterns: Vec<String> = match key {
        Some(key @ ("regex" | "like_pattern")) => vec![kwargs.required(key)?],
        Some(key @ ("regex_list" | "like_pattern_list")) => kwargs.required(key)?,
        _ => return Ok(None),
    };
    let patterns = if name.contains("regex") {
        patterns
            .iter()
            .map(|pattern| translate(pattern))
            .collect::<Result<_>>()?
    } else {
        let escape = kwargs.optional("escape")?;
        patterns.iter().map(|pattern| from_like(pattern, escape)).collect()
    };
    let match_on = match unwanted {
        Some(_) => MatchOn::Neither,
        None => kwargs.word("match_on", &[("any", MatchOn::Any), ("all", MatchOn::All)])?,
    };
    Ok(Some(RowTest::Patterns(patterns, match_on)))
}

fn several_columns_demand(name: &str, kwargs: &mut ExpectationArguments) -> Result<Option<RowDemand>> {
    let test = match name {
        "column_pair_values_a_to_be_greater_than_b" => RowTest::Greater {
            or_equal: kwargs.flag("or_equal")?,
        },
        "column_pair_values_to_be_equal" => RowTest::Equal,
        "column_pair_values_to_be_in_set" => RowTest::PairInSet(kwargs.required("value_pairs_set")?),
        "compound_columns_to_be_unique" => RowTest::Unique,
        "multicolumn_sum_to_equal" => RowTest::SumIs(kwargs.required("sum_total")?),
        "multicolumn_values_to_be_equal" => RowTest::AllSame,
        "select_column_values_to_be_unique_within_record" => RowTest::AllDiffer,
        _ => return Ok(None),
    };
    let (columns, [all, any, never]) = if name.starts_with("column_pair_") {
        let pair: Vec<String> = vec![kwargs.required("column_A")?, kwargs.required("column_B")?];
        (pair, ["both_values_are_missing", "either_value_is_missing", "neither"])
    } else {
        let list = kwargs.required("column_list")?;
        (list, ["all_values_are_missing", "any_value_is_missing", "never"])
    };
    if columns.is_empty() {
        return Err(Error::usage("`column_list` is empty"));
    }
    let meanings = [
        (all, IgnoredRows::AllMissing),
        (any, IgnoredRows::AnyMissing),
        (never, IgnoredRows::Never),
    ];
    let ignored = kwargs.word("ignore_row_if", &meanings)?;
    Ok(Some(RowDemand { columns, ignored, test }))
}

fn values_demand(name: &str, kwargs: &mut ExpectationArguments) -> Result<Option<ValuesDemand>> {
    let mut within = |statistic| limits(kwargs).map(|limits| ValuesDemand::Within(statistic, limits));
    Ok(Some(match name {
        "column_min_to_be_between" => within(JudgedStatistic::Min)?,
        "column_max_to_be_between" => within(JudgedStatistic::Max)?,
        "column_sum_to_be_between" => within(JudgedStatistic::Sum)?,
        "column_mean_to_be_between" => within(JudgedStatistic::Mean)?,
        "column_stdev_to_be_between" => within(JudgedStatistic::Stdev)?,
        "column_unique_value_count_to_be_between" => within(JudgedStatistic::Distinct)?,
        "column_proportion_of_unique_values_to_be_between" => within(JudgedStatistic::DistinctShare)?,
        "column_proportion_of_non_null_values_to_be_between" => within(JudgedStatistic::PresentShare)?,
        "column_median_to_be_between" => {
            ValuesDemand::Quantiles(vec![(0.5, limits(kwargs)?)], QuantileMethod::Midpoint)
        }
        "column_quantile_values_to_be_between" => quantiles(kwargs)?,
        "column_most_common_value_to_be_in_set" => ValuesDemand::Commonest {
            set: kwargs.required("value_set")?,
            ties_okay: kwargs.flag("ties_okay")?,
        },
        "column_distinct_values_to_be_in_set"
        | "column_distinct_values_to_contain_set"
        | "column_distinct_values_to_equal_set" => ValuesDemand::Distinct {
            set: kwargs.required("value_set")?,
            allows_others: name.ends_with("contain_set"),
            needs_all: !name.ends_with("be_in_set"),
        },
        _ => return Ok(None),
    }))
}

#[derive(Deserialize)]
struct QuantileRanges {
    quantiles: Vec<f64>,
    value_ranges: Vec<[Value; 2]>,
}

fn quantiles(kwargs: &mut ExpectationArguments) -> Result<ValuesDemand> {
    let QuantileRanges {
        quantiles,
        value_ranges,
    } = kwargs.required("quantile_ranges")?;
    if quantiles.len() != value_ranges.len() || quantiles.iter().any(|share| !(0.0..=1.0).contains(share)) {
        return Err(Error::usage(
            "`quantile_ranges` needs quantiles from 0 to 1, and a range for each",
        ));
    }
    // Other engines take a flag or a number here, and then estimate what is exact in limno.
    let interpolation = match kwargs.optional::<Value>("allow_relative_error")? {
        Some(word @ Value::String(_)) => QuantileMethod::deserialize(&word)
            .map_err(|error| Error::usage(format!("`allow_relative_error` cannot be {word}: {error}")))?,
        _ => QuantileMethod::Nearest,
    };
    let limits = value_ranges
        .into_iter()
        .map(|[min, max]| ValueLimits::inclusive(min, max));
    Ok(ValuesDemand::Quantiles(
        quantiles.into_iter().zip(limits).collect(),
        interpolation,
    ))
}

fn table_demand(name: &str, kwargs: &mut ExpectationArguments) -> Result<Option<Demand>> {
    Ok(Some(match name {
        "table_row_count_to_be_between" => Demand::RowCount(limits(kwargs)?),
        "table_row_count_to_equal" => Demand::RowCount(exactly(kwargs)?),
        "table_column_count_to_be_between" => Demand::ColumnCount(limits(kwargs)?),
        "table_column_count_to_equal" => Demand::ColumnCount(exactly(kwargs)?),
        "table_columns_to_match_ordered_list" => Demand::Columns(ColumnsDemand::List(kwargs.required("column_list")?)),
        "table_columns_to_match_set" => Demand::Columns(ColumnsDemand::Set {
            names: kwargs.required("column_set")?,
            is_exact: kwargs.optional("exact_match")?.unwrap_or(true),
        }),
        "column_to_exist" => Demand::Columns(ColumnsDemand::Exists {
            name: kwargs.required("column")?,
            // Great Expectations takes 0 to mean that none is given.
            index: kwargs.optional("column_index")?.filter(|index: &usize| *index > 0),
        }),
        "column_values_to_be_of_type" | "column_type_to_be" => Demand::Type(
            kwargs.required("column")?,
            TypeNames::new(vec![kwargs.required("type_")?])?,
        ),
        "column_values_to_be_in_type_list" => Demand::Type(
            kwargs.required("column")?,
            TypeNames::new(kwargs.required("type_list")?)?,
        ),
        _ => return Ok(None),
    }))
}

fn read_row_condition(kwargs: &mut ExpectationArguments) -> Result<Option<RowCondition>> {
    let parsers = [
        ("pandas", false),
        ("python", false),
        ("great_expectations", false),
        ("great_expectations__experimental__", false),
        ("spark", true),
    ];
    let is_spark = kwargs.word("condition_parser", &parsers)?;
    let condition = kwargs
        .optional::<Value>("row_condition")?
        .filter(|condition| condition != "");
    condition
        .map(|condition| row_condition(&condition, is_spark))
        .transpose()
}

/// From text, or from the objects that newer versions write.
fn row_condition(condition: &Value, is_spark: bool) -> Result<RowCondition> {
    if let Some(text) = condition.as_str().or(condition["pass_through_filter"].as_str()) {
        if is_spark {
            check_syntax(text)?;
            return Ok(RowCondition::SparkSql(text.into()));
        }
        return parse_query(text);
    }
    let malformed = || Error::usage(format!("limno cannot read {condition}"));
    let column = || {
        condition["column"]["name"]
            .as_str()
            .map(String::from)
            .ok_or_else(malformed)
    };
    let parts = || -> Result<Vec<RowCondition>> {
        let parts = condition["conditions"].as_array().ok_or_else(malformed)?;
        parts.iter().map(|part| row_condition(part, is_spark)).collect()
    };
    match (
        condition["type"].as_str(),
        condition["operator"].as_str(),
        condition["is_null"].as_bool(),
    ) {
        (Some("and"), ..) => parts().map(RowCondition::All),
        (Some("or"), ..) => parts().map(RowCondition::Any),
        (Some("nullity"), _, Some(true)) => Ok(RowCondition::IsPresent(column()?).negated()),
        (Some("nullity"), _, Some(false)) => Ok(RowCondition::IsPresent(column()?)),
        (Some("comparison"), Some(sign), _) => {
            RowCondition::comparison(column()?, sign, condition["parameter"].clone())
        }
        _ => Err(malformed()),
    }
}
