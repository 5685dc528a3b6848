//! The functions that take a lambda.

use arrow::datatypes::DataType;

use super::lambda_call::{fold, transform};
use super::operators::{case, is_present};
use super::planning::SparkPlanner;
use super::scope::{NameScope, NamedValue};
use super::typed::{TypedExpr, fields_of, library, zip_arrays};
use crate::error::{Error, Result};
use crate::sql::spark::refusal::unsupported;
use crate::sql::spark::syntax::tree::{SparkCall, SparkExpr};

/// A lambda, and the names that it can see.
#[derive(Clone, Copy)]
struct ScopedLambda<'a> {
    parameters: &'a [String],
    body: &'a SparkExpr,
    scope: &'a NameScope,
}

impl SparkPlanner<'_> {
    pub(super) fn higher_order(&mut self, call: &SparkCall, scope: &NameScope) -> Result<TypedExpr> {
        let mut values = Vec::new();
        let mut lambdas = Vec::new();
        for argument in &call.arguments {
            match argument {
                SparkExpr::Lambda(parameters, body) => lambdas.push(ScopedLambda {
                    parameters,
                    body,
                    scope,
                }),
                value => values.push(self.expression(value, scope)?),
            }
        }
        match (call.name.as_str(), values.as_slice(), lambdas.as_slice()) {
            ("transform", [array], [lambda]) => self.each_element(array, *lambda),
            ("filter", [array], [lambda]) => library("#kept", vec![array.clone(), self.each_element(array, *lambda)?]),
            ("exists", [array], [lambda]) => library(
                "array_contains",
                vec![self.each_element(array, *lambda)?, TypedExpr::literal(true)],
            ),
            ("forall", [array], [lambda]) => {
                let any_false = library(
                    "array_contains",
                    vec![self.each_element(array, *lambda)?, TypedExpr::literal(false)],
                )?;
                Ok(TypedExpr::boolean(!any_false.expr))
            }
            ("aggregate" | "reduce", [array, initial], [merge, finish @ ..]) if finish.len() <= 1 => {
                let mut result = fold(array.clone(), initial.clone(), scope.depth, |so_far, element| {
                    self.apply(*merge, vec![so_far, element])
                })?;
                if let [finish] = finish {
                    result = self.apply(*finish, vec![result])?;
                }
                case(vec![is_present(array), result])
            }
            ("zip_with", [_, _], [lambda]) => self.each_together(values.clone(), *lambda),
            ("array_sort", [array], [lambda]) => {
                let comparisons = transform(array.clone(), scope.depth, |left| {
                    transform(array.clone(), scope.depth + 1, |right| {
                        self.apply(*lambda, vec![left, right])?.to(&DataType::Int32)
                    })
                })?;
                library("#sorted", vec![array.clone(), comparisons])
            }
            (name @ ("transform_keys" | "transform_values" | "map_filter"), [map], [lambda]) => {
                self.each_entry(name, map, *lambda)
            }
            ("map_zip_with", [left, right], [lambda]) => self.zip_maps(left, right, *lambda),
            (name, ..) => Err(unsupported(format_args!("this call of {name}() with a lambda"))),
        }
    }

    fn apply(&mut self, lambda: ScopedLambda, arguments: Vec<TypedExpr>) -> Result<TypedExpr> {
        if lambda.parameters.len() != arguments.len() {
            return Err(Error::usage(format!(
                "this lambda must have {} parameters",
                arguments.len()
            )));
        }
        let mut scope = lambda.scope.clone();
        // The sort by a lambda takes two levels.
        scope.depth += 2;
        scope.variables.extend(
            lambda
                .parameters
                .iter()
                .zip(arguments)
                .map(|(name, value)| NamedValue::new(name, value)),
        );
        self.expression(lambda.body, &scope)
    }

    /// A second parameter is the element's index.
    fn each_element(&mut self, array: &TypedExpr, lambda: ScopedLambda) -> Result<TypedExpr> {
        if lambda.parameters.len() == 2 {
            return self.each_together(vec![array.clone(), library("#positions", vec![array.clone()])?], lambda);
        }
        transform(array.clone(), lambda.scope.depth, |element| {
            self.apply(lambda, vec![element])
        })
    }

    /// The lambda gets one element of each array.
    fn each_together(&mut self, arrays: Vec<TypedExpr>, lambda: ScopedLambda) -> Result<TypedExpr> {
        let named = arrays
            .into_iter()
            .enumerate()
            .map(|(index, array)| (index.to_string(), array));
        transform(zip_arrays(named.collect())?, lambda.scope.depth, |elements| {
            self.apply(
                lambda,
                fields_of(&elements)?.into_iter().map(|(_, element)| element).collect(),
            )
        })
    }

    fn each_entry(&mut self, name: &str, map: &TypedExpr, lambda: ScopedLambda) -> Result<TypedExpr> {
        let keys = library("map_keys", vec![map.clone()])?;
        let values = library("map_values", vec![map.clone()])?;
        let results = self.each_together(vec![keys.clone(), values.clone()], lambda)?;
        let sides = match name {
            "transform_keys" => vec![results, values],
            "transform_values" => vec![keys, results],
            _ => vec![
                library("#kept", vec![keys, results.clone()])?,
                library("#kept", vec![values, results])?,
            ],
        };
        library("map_from_arrays", sides)
    }

    fn zip_maps(&mut self, left: &TypedExpr, right: &TypedExpr, lambda: ScopedLambda) -> Result<TypedExpr> {
        let keys_of = |map: &TypedExpr| library("map_keys", vec![map.clone()]);
        let keys = library("array_union", vec![keys_of(left)?, keys_of(right)?])?;
        let values = transform(keys.clone(), lambda.scope.depth, |key| {
            let value_in = |map: &TypedExpr| library("[]", vec![map.clone(), key.clone()]);
            self.apply(lambda, vec![key.clone(), value_in(left)?, value_in(right)?])
        })?;
        library("map_from_arrays", vec![keys, values])
    }
}
