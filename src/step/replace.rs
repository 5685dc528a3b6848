//! The step `replace`.

use arrow::datatypes::{DataType, FieldRef};
use datafusion::logical_expr::Case;
use datafusion::prelude::{DataFrame, Expr, ident, lit, regexp_replace};

use super::context::{targets, wrong_type};
use super::{StepContext, Transform};
use crate::error::{Error, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::expr::{any, differs};
use crate::options::{Pair, options};
use crate::types::{self, convert};

options! {
    /// Replace whole values, or the matches of a pattern within text
    pub struct Replace {
        required {}
        optional {
            /// The columns to look in [default: all that can hold the values]
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            columns: Vec<String>,
            /// A value and its replacement (repeatable); all are replaced at once
            #[arg(value_name = "OLD=NEW", allow_hyphen_values = true)]
            map: Vec<Pair>,
            /// A regular expression
            #[arg(value_name = "PATTERN", allow_hyphen_values = true)]
            regex: Option<String>,
            /// What each match becomes; $1 is its first group
            #[arg(value_name = "TEXT", allow_hyphen_values = true)]
            with: Option<String>,
            /// Put the results in these columns, and keep the originals
            #[arg(value_delimiter = ',', value_name = "NAMES")]
            into: Vec<String>,
        }
    }
}

impl Transform for Replace {
    fn check(&self) -> Result<()> {
        match (self.map.is_empty(), &self.regex, &self.with) {
            (false, None, None) => Pair::split(&self.map, "map").map(drop),
            (true, Some(pattern), Some(_)) => regex::Regex::new(pattern)
                .map(drop)
                .map_err(|error| Error::usage(format!("--regex: {error}"))),
            _ => Err(Error::usage("it takes either --map, or --regex and --with")),
        }
    }

    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        let (fields, values): (Vec<FieldRef>, Vec<Expr>) = self.replacements(&frame)?.into_iter().unzip();
        context.rewrite(frame, targets(&fields, &self.into)?.into_iter().zip(values).collect())
    }

    fn touches(&self, frame: &DataFrame, _: &Session) -> Result<Option<Expr>> {
        let changes = self
            .replacements(frame)?
            .into_iter()
            .map(|(field, value)| differs(ident(field.name()), value));
        Ok(self.into.is_empty().then(|| any(changes)))
    }
}

impl Replace {
    /// Each column that it applies to, with its new value.
    fn replacements(&self, frame: &DataFrame) -> Result<Vec<(FieldRef, Expr)>> {
        let mut replacements = Vec::new();
        for name in frame.resolve_or_all(&self.columns)? {
            let field = frame.field(&name)?;
            match self.replacement(&field) {
                Ok(value) => replacements.push((field, value)),
                Err(error) if !self.columns.is_empty() => return Err(error),
                Err(_) => {}
            }
        }
        Ok(replacements)
    }

    fn replacement(&self, field: &FieldRef) -> Result<Expr> {
        let (column, data_type) = (ident(field.name()), field.data_type());
        if let (Some(pattern), Some(with)) = (&self.regex, &self.with) {
            return if *data_type == DataType::Utf8 {
                Ok(regexp_replace(column, lit(pattern), lit(with), Some(lit("g"))))
            } else {
                Err(wrong_type(field, "text"))
            };
        }
        let misfit = |text: &str| {
            Error::usage(format!(
                "column `{}` is {}, which cannot hold `{text}`",
                field.name(),
                types::name(data_type)
            ))
        };
        let (pairs, mut cases) = (Pair::split(&self.map, "map")?, Vec::new());
        for (old, new) in &pairs {
            if let Some(old) = convert::scalar(old, data_type).filter(|old| !old.is_null()) {
                cases.push((
                    Box::new(column.clone().eq(lit(old))),
                    Box::new(lit(convert::scalar(new, data_type).ok_or_else(|| misfit(new))?)),
                ));
            }
        }
        if cases.is_empty() {
            Err(misfit(pairs.first().map_or("", |(old, _)| old)))
        } else {
            Ok(Expr::Case(Case::new(None, cases, Some(Box::new(column)))))
        }
    }
}
