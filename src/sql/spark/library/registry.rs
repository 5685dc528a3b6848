//! Finds functions in the tables.

use super::function::SparkFunction;
use super::{
    aggregates, arrays, charsets, csv, dates, formats, hashes, intervals, json, maps, number_templates, numbers,
    printf, regexes, strings, urls,
};
use crate::error::{Error, Result};

/// Where several of one name fit a call, the first is taken.
pub(crate) fn all_functions() -> impl Iterator<Item = &'static SparkFunction> {
    let tables = [
        numbers::FUNCTIONS,
        strings::FUNCTIONS,
        regexes::FUNCTIONS,
        formats::FUNCTIONS,
        hashes::FUNCTIONS,
        dates::FUNCTIONS,
        arrays::FUNCTIONS,
        maps::FUNCTIONS,
        json::FUNCTIONS,
        csv::FUNCTIONS,
        urls::FUNCTIONS,
        charsets::FUNCTIONS,
        printf::FUNCTIONS,
        number_templates::FUNCTIONS,
        intervals::FUNCTIONS,
        aggregates::FUNCTIONS,
    ];
    tables.into_iter().flatten()
}

pub(crate) fn functions_named(name: &str) -> impl Iterator<Item = &'static SparkFunction> {
    all_functions().filter(move |function| function.signature.names().any(|known| known == name))
}

pub(super) fn with_signature(signature: &str) -> Result<&'static SparkFunction> {
    let found = all_functions().find(|function| function.signature.0 == signature);
    found.ok_or_else(|| Error::internal(format!("there is no function {signature}")))
}

#[cfg(test)]
mod tests {
    use arrow::datatypes::DataType;

    use super::*;
    use crate::sql::spark::library::signature::Leeway;

    #[test]
    fn every_signature_is_unique_and_names_known_types() {
        for function in all_functions() {
            let signature = function.signature;
            assert!(
                std::ptr::eq(with_signature(signature.0).unwrap(), function),
                "{signature:?}"
            );
            let argument = |pattern| {
                if pattern == "decimal" {
                    DataType::Decimal128(5, 2)
                } else {
                    DataType::Null
                }
            };
            let patterns = signature.parameters().split(", ").filter(|pattern| !pattern.is_empty());
            let arguments: Vec<DataType> = patterns.map(argument).collect();
            assert!(signature.bind(&arguments, Leeway::Widening).is_some(), "{signature:?}");
        }
    }
}
