//! Signatures, and which arguments fit them.

use std::collections::HashMap;

use arrow::datatypes::DataType;

use super::coercion::common_type;
use crate::sql::spark::values::cast::{can_cast, is_interval, is_time};
use crate::sql::spark::values::scalar::{
    DAY_INTERVAL, MIXED_INTERVAL, MONTH_INTERVAL, SECOND_INTERVAL, element_type, item_type,
};
use crate::types;

/// Text such as `lpad(string, int, string?) string`: the names with spaces between them, the parameters, and the result.
///
/// - `int?` may be left out, and `string...` stands for any number. A name that starts with `#` is the planner's own.
/// - `any`, `decimal` and `interval` take such an argument as it is. As a result, `any` is the planner's to choose.
/// - The arguments of one capital letter get their common type. `N` is a number, `I` an integer, and `W` a timestamp.
/// - The nested types are `array<T>`, `map<K,V>`, and `entry<K,V>`, a struct of two fields.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct SparkSignature(pub &'static str);

/// How far an argument may be from its parameter.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Leeway {
    /// It may be a narrower type of the same kind.
    Widening,
    /// It may be cast to or from text, between numbers, or between dates and timestamps.
    Casting,
}

/// The types of a call.
pub(crate) struct BoundTypes {
    pub parameters: Vec<DataType>,
    pub result: DataType,
}

impl SparkSignature {
    pub fn names(self) -> impl Iterator<Item = &'static str> {
        self.0.split('(').next().unwrap_or_default().split(' ')
    }

    /// The parameters as they are written.
    pub fn parameters(self) -> &'static str {
        self.0.split(['(', ')']).nth(1).unwrap_or_default()
    }

    pub fn bind(self, arguments: &[DataType], leeway: Leeway) -> Option<BoundTypes> {
        let patterns = self.patterns(arguments.len())?;
        let mut variables = TypeVariables {
            bound: HashMap::new(),
            leeway,
        };
        for (pattern, argument) in patterns.iter().zip(arguments) {
            variables.bind(pattern, argument)?;
        }
        let parameters = patterns
            .iter()
            .zip(arguments)
            .map(|(pattern, argument)| variables.resolve(pattern, argument));
        Some(BoundTypes {
            parameters: parameters.collect::<Option<_>>()?,
            result: variables.resolve(self.0.rsplit(' ').next()?, &DataType::Null)?,
        })
    }

    /// The parameter of each argument.
    fn patterns(self, count: usize) -> Option<Vec<&'static str>> {
        let mut patterns = Vec::new();
        for parameter in self.parameters().split(", ").filter(|parameter| !parameter.is_empty()) {
            if let Some(repeated) = parameter.strip_suffix("...") {
                patterns.resize(count.max(patterns.len()), repeated);
            } else if patterns.len() < count || !parameter.ends_with('?') {
                patterns.push(parameter.trim_end_matches('?'));
            }
        }
        Some(patterns).filter(|patterns| patterns.len() == count)
    }
}

struct TypeVariables {
    bound: HashMap<&'static str, DataType>,
    leeway: Leeway,
}

/// `map<K,V>` is `map` and `K,V`.
fn nested(pattern: &'static str) -> Option<(&'static str, &'static str)> {
    pattern.strip_suffix('>')?.split_once('<')
}

fn named_type(name: &str) -> Option<DataType> {
    match name {
        "days" => Some(DAY_INTERVAL),
        "duration" => Some(SECOND_INTERVAL),
        "months" => Some(MONTH_INTERVAL),
        "mixed" => Some(MIXED_INTERVAL),
        _ => types::parse(name).ok(),
    }
}

impl TypeVariables {
    fn bind(&mut self, pattern: &'static str, argument: &DataType) -> Option<()> {
        let fits = match (nested(pattern), argument) {
            (_, DataType::Null) => pattern != "decimal",
            (Some(("array", inner)), DataType::List(_)) => return self.bind(inner, element_type(argument)),
            (Some(("map", parts)), DataType::Map(..)) => return self.bind_pair(parts, element_type(argument)),
            (Some(("entry", parts)), DataType::Struct(fields)) if fields.len() == 2 => {
                return self.bind_pair(parts, argument);
            }
            (Some(_), _) => false,
            _ => match pattern {
                "any" => true,
                "decimal" => matches!(argument, DataType::Decimal128(..)),
                "interval" => is_interval(argument),
                "days" => *argument == DAY_INTERVAL,
                _ if pattern.len() == 1 => return self.bind_variable(pattern, argument),
                _ => self.reaches(argument, &named_type(pattern)?),
            },
        };
        fits.then_some(())
    }

    fn bind_pair(&mut self, parts: &'static str, entry: &DataType) -> Option<()> {
        let (key, value) = parts.split_once(',')?;
        self.bind(key, item_type(entry, 0))?;
        self.bind(value, item_type(entry, 1))
    }

    fn bind_variable(&mut self, variable: &'static str, argument: &DataType) -> Option<()> {
        let is_of_its_kind = match variable {
            "N" => argument.is_numeric(),
            "I" => argument.is_integer(),
            "W" => matches!(argument, DataType::Timestamp(..)),
            _ => true,
        };
        let mut data_type = argument.clone();
        if !is_of_its_kind {
            data_type = usual_type(variable);
            if argument.is_numeric() || !self.reaches(argument, &data_type) {
                return None;
            }
        }
        let common = common_type(self.bound.get(variable).unwrap_or(&DataType::Null), &data_type)?;
        self.bound.insert(variable, common);
        Some(())
    }

    fn reaches(&self, from: &DataType, to: &DataType) -> bool {
        let is_widening = *from != DataType::Utf8 && common_type(from, to).as_ref() == Some(to);
        let is_alike = (from.is_numeric() && to.is_numeric()) || (is_time(from) && is_time(to));
        let has_text = *from == DataType::Utf8 || (*to == DataType::Utf8 && !from.is_nested());
        from == to || is_widening || (self.leeway == Leeway::Casting && (is_alike || has_text) && can_cast(from, to))
    }

    fn resolve(&self, pattern: &'static str, argument: &DataType) -> Option<DataType> {
        let Some((kind, inner)) = nested(pattern) else {
            return match pattern {
                "any" | "decimal" | "interval" => Some(argument.clone()),
                _ if pattern.len() == 1 => {
                    Some(self.bound.get(pattern).cloned().unwrap_or_else(|| usual_type(pattern)))
                }
                _ => named_type(pattern),
            };
        };
        if kind == "array" {
            return self.resolve(inner, element_type(argument)).map(types::list_of);
        }
        let (key, value) = inner.split_once(',')?;
        let (key, value) = (
            self.resolve(key, &DataType::Null)?,
            self.resolve(value, &DataType::Null)?,
        );
        Some(match kind {
            "map" => types::map_of(key, value),
            _ => DataType::Struct(vec![types::field("key", key), types::field("value", value)].into()),
        })
    }
}

/// The type of a variable that only nulls or texts are given for.
fn usual_type(variable: &str) -> DataType {
    match variable {
        "N" => DataType::Float64,
        "I" => DataType::Int64,
        "W" => types::timestamp(),
        _ => DataType::Null,
    }
}

#[cfg(test)]
mod tests {
    use arrow::datatypes::DataType::{Int32, Int64, Utf8};

    use super::*;

    #[test]
    fn the_arguments_of_one_variable_get_their_common_type() {
        let signature = SparkSignature("f(array<T>, T, int?) array<T>");
        let bound = signature
            .bind(&[types::list_of(Int32), Int64], Leeway::Widening)
            .unwrap();
        assert_eq!(bound.parameters, [types::list_of(Int64), Int64]);
        assert_eq!(bound.result, types::list_of(Int64));
        assert!(signature.bind(&[Int32, Int32], Leeway::Casting).is_none());
    }

    #[test]
    fn text_is_a_number_only_by_a_cast() {
        let signature = SparkSignature("f(int...) int");
        assert!(signature.bind(&[Int32, Utf8], Leeway::Widening).is_none());
        assert!(signature.bind(&[Int32, Utf8], Leeway::Casting).is_some());
    }
}
