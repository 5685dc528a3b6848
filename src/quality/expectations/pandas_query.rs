//! Reads the common forms of pandas' `DataFrame.query`, and Great Expectations' own `col("name") > 1`.

use serde_json::Value;

use super::row_condition::RowCondition;
use crate::error::{Error, Result};
use crate::text::excerpt;

const DEEPEST: usize = 32;
/// Each with the sign that says the same of the two sides changed over.
const SIGNS: [(&str, &str); 6] = [
    ("==", "=="),
    ("!=", "!="),
    ("<=", ">="),
    (">=", "<="),
    ("<", ">"),
    (">", "<"),
];

pub(super) fn parse_query(text: &str) -> Result<RowCondition> {
    let mut parser = PandasQueryParser { rest: text, depth: 0 };
    let condition = parser.alternatives()?;
    if parser.rest.trim().is_empty() {
        Ok(condition)
    } else {
        Err(parser.unexpected())
    }
}

#[derive(Clone)]
enum QueryTerm {
    Column(String),
    Given(Value),
}

struct PandasQueryParser<'a> {
    rest: &'a str,
    depth: usize,
}

fn is_in_name(letter: char) -> bool {
    letter.is_alphanumeric() || letter == '_'
}

impl PandasQueryParser<'_> {
    fn unexpected(&self) -> Error {
        let place = match self.rest.trim() {
            "" => "at its end".into(),
            rest => format!("at `{}`", excerpt(rest)),
        };
        Error::usage(format!("limno cannot read it {place}"))
            .with_hint("compare columns with values or each other, and join the comparisons with and, or and not")
    }

    /// Passes over a sign or a whole word, if that comes next.
    fn take(&mut self, token: &str) -> bool {
        let after = self.rest.trim_start().strip_prefix(token);
        let after = after.filter(|after| !(token.ends_with(is_in_name) && after.starts_with(is_in_name)));
        self.rest = after.unwrap_or(self.rest);
        after.is_some()
    }

    fn require(&mut self, token: &str) -> Result<()> {
        if self.take(token) {
            Ok(())
        } else {
            Err(self.unexpected())
        }
    }

    fn alternatives(&mut self) -> Result<RowCondition> {
        let mut parts = vec![self.conjunction()?];
        while self.take("or") || self.take("|") {
            parts.push(self.conjunction()?);
        }
        Ok(RowCondition::Any(parts))
    }

    fn conjunction(&mut self) -> Result<RowCondition> {
        let mut parts = vec![self.factor()?];
        while self.take("and") || self.take("&") {
            parts.push(self.factor()?);
        }
        Ok(RowCondition::All(parts))
    }

    fn factor(&mut self) -> Result<RowCondition> {
        self.depth += 1;
        if self.depth > DEEPEST {
            return Err(Error::usage(format!("it is nested more than {DEEPEST} deep")));
        }
        let factor = if self.take("not") {
            self.factor()?.negated()
        } else if self.take("~") {
            self.tight_factor()?.negated()
        } else if self.take("(") {
            let inner = self.alternatives()?;
            self.require(")")?;
            inner
        } else {
            let left = self.term()?;
            self.test(left)?
        };
        self.depth -= 1;
        Ok(factor)
    }

    /// What follows `~`, which binds more tightly than a comparison.
    fn tight_factor(&mut self) -> Result<RowCondition> {
        if self.rest.trim_start().starts_with('(') {
            return self.factor();
        }
        match self.term()? {
            QueryTerm::Column(column) => self.method(column),
            QueryTerm::Given(_) => Err(self.unexpected()),
        }
    }

    /// What is said of a term. Comparisons may be chained, as in `1 < x <= 5`.
    fn test(&mut self, mut left: QueryTerm) -> Result<RowCondition> {
        let mut parts = Vec::new();
        while let Some((sign, mirrored)) = self.sign()? {
            let right = self.term()?;
            parts.push(match (left, right.clone()) {
                (QueryTerm::Column(column), QueryTerm::Given(given)) => RowCondition::comparison(column, sign, given)?,
                (QueryTerm::Given(given), QueryTerm::Column(column)) => {
                    RowCondition::comparison(column, mirrored, given)?
                }
                (QueryTerm::Column(left), QueryTerm::Column(right)) => RowCondition::of_columns(left, sign, right)?,
                _ => return Err(Error::usage("a comparison needs a column")),
            });
            left = right;
        }
        match left {
            _ if !parts.is_empty() => Ok(RowCondition::All(parts)),
            QueryTerm::Column(column) => self.method(column),
            QueryTerm::Given(_) => Err(self.unexpected()),
        }
    }

    fn sign(&mut self) -> Result<Option<(&'static str, &'static str)>> {
        if self.take("not") {
            self.require("in")?;
            return Ok(Some(("NOT_IN", "not in")));
        }
        if self.take("in") {
            return Ok(Some(("IN", "in")));
        }
        Ok(SIGNS.into_iter().find(|(sign, _)| self.take(sign)))
    }

    /// A call on a column. Without one, the column is a condition itself.
    fn method(&mut self, column: String) -> Result<RowCondition> {
        let mut calls = |names: &[&str]| names.iter().any(|name| self.take(name));
        if calls(&[".notnull()", ".notna()", ".notNull()"]) {
            Ok(RowCondition::IsPresent(column))
        } else if calls(&[".isnull()", ".isna()"]) {
            Ok(RowCondition::IsPresent(column).negated())
        } else if calls(&[".isin("]) {
            let set = self.value()?;
            self.require(")")?;
            RowCondition::comparison(column, "IN", set)
        } else {
            Ok(RowCondition::IsIn(column, vec![true.into()]))
        }
    }

    fn term(&mut self) -> Result<QueryTerm> {
        if self.take("col(") {
            let name = self.quoted()?;
            self.require(")")?;
            return Ok(QueryTerm::Column(name));
        }
        self.rest = self.rest.trim_start();
        if self.rest.starts_with('`') {
            return self.quoted().map(QueryTerm::Column);
        }
        let (name, after) = self
            .rest
            .split_at(self.rest.find(|letter| !is_in_name(letter)).unwrap_or(self.rest.len()));
        let is_name = name.starts_with(|letter: char| !letter.is_numeric());
        if !is_name || ["True", "False", "None"].contains(&name) || after.starts_with('(') {
            return self.value().map(QueryTerm::Given);
        }
        self.rest = after;
        Ok(QueryTerm::Column(name.into()))
    }

    /// A single value, or a list of them.
    fn value(&mut self) -> Result<Value> {
        let Some((_, close)) = [("[", "]"), ("(", ")")].into_iter().find(|(open, _)| self.take(open)) else {
            return self.single_value();
        };
        let mut items = Vec::new();
        while !self.take(close) {
            items.push(self.single_value()?);
            if !self.take(",") {
                self.require(close)?;
                break;
            }
        }
        Ok(items.into())
    }

    fn single_value(&mut self) -> Result<Value> {
        if let Some((_, flag)) = [("True", true), ("False", false)]
            .into_iter()
            .find(|(word, _)| self.take(word))
        {
            return Ok(flag.into());
        }
        if self.take("date(") {
            let date = self.quoted()?;
            self.require(")")?;
            return Ok(date.into());
        }
        self.rest = self.rest.trim_start();
        if self.rest.starts_with(['"', '\'']) {
            return self.quoted().map(Value::from);
        }
        let end = self.rest.find(|letter| !"0123456789+-.eE".contains(letter));
        let (digits, after) = self.rest.split_at(end.unwrap_or(self.rest.len()));
        let whole = digits.parse::<i64>().map(Value::from).ok();
        let number = whole.or_else(|| digits.parse::<f64>().map(Value::from).ok());
        let number = number.filter(Value::is_number).ok_or_else(|| self.unexpected())?;
        self.rest = after;
        Ok(number)
    }

    /// Text between quotes or backticks. One with an escape in it is refused.
    fn quoted(&mut self) -> Result<String> {
        let mut letters = self.rest.trim_start().chars();
        let quote = letters.next().filter(|quote| ['"', '\'', '`'].contains(quote));
        let pieces = quote.and_then(|quote| letters.as_str().split_once(quote));
        let (text, after) = pieces
            .filter(|(text, _)| !text.contains('\\'))
            .ok_or_else(|| self.unexpected())?;
        self.rest = after;
        Ok(text.into())
    }
}
