//! The step `replace`.

use arrow::datatypes::{DataType, FieldRef};
use datafusion::logical_expr::Case;
use datafusion::prelude::{DataFrame, Expr, ident, lit, regexp_replace};
use regex::Regex;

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
            /// What each match becomes; $1 is its first group, ${name} a named one, and $$ a dollar sign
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
            (true, Some(pattern), Some(with)) => explicit_template(pattern, with).map(drop),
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
        let column = ident(field.name());
        let data_type = field.data_type();
        if let (Some(pattern), Some(with)) = (&self.regex, &self.with) {
            return if *data_type == DataType::Utf8 {
                Ok(regexp_replace(
                    column,
                    lit(pattern),
                    lit(explicit_template(pattern, with)?),
                    Some(lit("g")),
                ))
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
        let pairs = Pair::split(&self.map, "map")?;
        let mut cases = Vec::new();
        for (old, new) in &pairs {
            if let Some(old) = convert::scalar(old, data_type).filter(|old| !old.is_null()) {
                let new = convert::scalar(new, data_type).ok_or_else(|| misfit(new))?;
                cases.push((Box::new(column.clone().eq(lit(old))), Box::new(lit(new))));
            }
        }
        if cases.is_empty() {
            Err(misfit(pairs.first().map_or("", |(old, _)| old)))
        } else {
            Ok(Expr::Case(Case::new(None, cases, Some(Box::new(column)))))
        }
    }
}

/// The replacement with each group in braces and each other `$` doubled, so that no text is taken for a group's name.
/// A group is written `$1`, `\1`, `$name` or in braces, and the pattern must have it.
fn explicit_template(pattern: &str, replacement: &str) -> Result<String> {
    let compile = |pattern| Regex::new(pattern).map_err(|error| Error::usage(format!("--regex: {error}")));
    let pattern = compile(pattern)?;
    let reference = compile(r"\$\$|\$\{([^}]*)\}|\$([0-9]+|[A-Za-z_][A-Za-z0-9_]*)|\\{1,2}(\d+)|\$")?;
    let mut template = String::new();
    let mut copied = 0;
    for found in reference.captures_iter(replacement) {
        let mut parts = found.iter().flatten();
        let Some(whole) = parts.next() else { continue };
        template.push_str(&replacement[copied..whole.start()]);
        copied = whole.end();
        match parts.next().map(|group| group.as_str()) {
            None => template.push_str("$$"),
            Some(group) if has_group(&pattern, group) => template.extend(["${", group, "}"]),
            Some(group) => {
                let message = format!("--with has `{}`, and --regex has no group `{group}`", whole.as_str());
                return Err(
                    Error::usage(message).with_hint("write $$ for a dollar sign, and ${1} or ${name} before more text")
                );
            }
        }
    }
    Ok(template + &replacement[copied..])
}

fn has_group(pattern: &Regex, group: &str) -> bool {
    match group.parse::<usize>() {
        Ok(number) => number < pattern.captures_len(),
        Err(_) => pattern.capture_names().any(|name| name == Some(group)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PATTERN: &str = "(?<word>[a-z]+)-([0-9]+)";

    #[test]
    fn text_beside_a_group_or_a_dollar_is_kept() {
        let pattern = Regex::new(PATTERN).unwrap();
        for (replacement, expected) in [
            ("$2_$1", "12_north"),
            ("$1st ${2}0 $0", "northst 120 north-12"),
            (r"$word \2x", "north 12x"),
            ("$ $$5 $$$2 $é ${ $", "$ $5 $12 $é ${ $"),
        ] {
            let template = explicit_template(PATTERN, replacement).unwrap();
            assert_eq!(pattern.replace("north-12", template), expected);
        }
    }

    #[test]
    fn a_group_that_the_pattern_lacks_is_refused() {
        for replacement in ["$3", "$100", "US$D", "$word_s", "${}", "${other}", r"\3"] {
            assert!(explicit_template(PATTERN, replacement).is_err(), "{replacement}");
        }
    }
}
