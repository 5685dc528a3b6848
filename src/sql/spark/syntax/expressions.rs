//! The grammar of expressions. Every operator becomes a call.

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;

use super::lexer::{Lexeme, number_value};
use super::parser::SparkParser;
use super::tree::{OnError, SparkExpr};
use crate::error::Result;
use crate::sql::spark::refusal::unsupported;
use crate::types;

/// The binary operators, from those that bind least to those that bind most.
const OPERATORS: [&[&str]; 7] = [
    &["=", "==", "<=>", "<>", "!=", "<=", ">=", "<", ">"],
    &["|"],
    &["^"],
    &["&"],
    &["< <", "> > >", "> >"],
    &["+", "-", "||"],
    &["*", "/", "%", "div"],
];

fn negate_if(negated: bool, test: SparkExpr) -> SparkExpr {
    if negated {
        SparkExpr::call("not", vec![test])
    } else {
        test
    }
}

fn function_of(operator: &str) -> &str {
    match operator {
        "==" => "=",
        "!=" => "<>",
        "||" => "concat",
        "< <" => "shiftleft",
        "> >" => "shiftright",
        "> > >" => "shiftrightunsigned",
        other => other,
    }
}

impl SparkParser<'_> {
    pub fn expression(&mut self) -> Result<SparkExpr> {
        self.joined("or", |parser| parser.joined("and", Self::negation))
    }

    /// One call for a whole chain of `AND` or of `OR`.
    fn joined(&mut self, word: &str, operand: fn(&mut Self) -> Result<SparkExpr>) -> Result<SparkExpr> {
        let mut operands = vec![operand(self)?];
        while self.eat(word) {
            operands.push(operand(self)?);
        }
        Ok(if operands.len() == 1 {
            operands.swap_remove(0)
        } else {
            SparkExpr::call(word, operands)
        })
    }

    fn negation(&mut self) -> Result<SparkExpr> {
        if self.eat("not") || self.eat("!") {
            return Ok(negate_if(true, self.nested(Self::negation)?));
        }
        let value = self.value()?;
        if self.eat("is") {
            self.is_test(value)
        } else {
            self.predicate(value)
        }
    }

    fn is_test(&mut self, value: SparkExpr) -> Result<SparkExpr> {
        let negated = self.eat("not");
        let test = match self.eat_one_of(&["null", "unknown", "true", "false", "distinct from"]) {
            Some("null" | "unknown") => SparkExpr::call("isnull", vec![value]),
            Some("distinct from") => {
                return Ok(negate_if(!negated, SparkExpr::call("<=>", vec![value, self.value()?])));
            }
            Some(truth) => SparkExpr::call("<=>", vec![value, SparkExpr::Literal((truth == "true").into())]),
            None => return Err(self.expected("NULL, TRUE, FALSE or DISTINCT FROM")),
        };
        Ok(negate_if(negated, test))
    }

    fn predicate(&mut self, value: SparkExpr) -> Result<SparkExpr> {
        let start = self.position;
        let negated = self.eat("not");
        let test = match self.eat_one_of(&["between", "in", "rlike", "regexp", "like", "ilike"]) {
            Some("between") => {
                let low = self.value()?;
                self.require("and")?;
                SparkExpr::call("between", vec![value, low, self.value()?])
            }
            Some("in") if self.starts_query(1) => {
                SparkExpr::InQuery(Box::new(value), Box::new(self.in_brackets(Self::query)?))
            }
            Some("in") => SparkExpr::call("in", [vec![value], self.bracketed_list(Self::expression)?].concat()),
            Some("rlike" | "regexp") => SparkExpr::call("rlike", vec![value, self.value()?]),
            Some(like) => return self.like(like, value, negated),
            None => {
                self.position = start;
                return Ok(value);
            }
        };
        Ok(negate_if(negated, test))
    }

    fn like(&mut self, name: &str, value: SparkExpr, negated: bool) -> Result<SparkExpr> {
        if self.is(1, "(")
            && let Some(quantifier) = self.eat_one_of(&["any", "some", "all"])
        {
            let test = |pattern| negate_if(negated, SparkExpr::call(name, vec![value.clone(), pattern]));
            let tests = self.bracketed_list(Self::expression)?.into_iter().map(test);
            return Ok(SparkExpr::call(
                if quantifier == "all" { "and" } else { "or" },
                tests.collect(),
            ));
        }
        let mut arguments = vec![value, self.value()?];
        arguments.extend(self.after("escape", Self::value)?);
        Ok(negate_if(negated, SparkExpr::call(name, arguments)))
    }

    /// An expression without `AND`, `OR`, `NOT`, `IN` and the like.
    pub(super) fn value(&mut self) -> Result<SparkExpr> {
        self.nested(|parser| parser.binary(0))
    }

    /// Reads the operators of this level and of those that bind more.
    fn binary(&mut self, least_level: usize) -> Result<SparkExpr> {
        let mut left = self.unary()?;
        while let Some((level, operator)) = self.next_operator().filter(|(level, _)| *level >= least_level) {
            self.eat(operator);
            self.deepen()?;
            let right = self.nested(|parser| parser.binary(level + 1))?;
            left = SparkExpr::call(function_of(operator), vec![left, right]);
        }
        Ok(left)
    }

    fn next_operator(&self) -> Option<(usize, &'static str)> {
        if self.sees("| >") {
            return None;
        }
        let mut levels = OPERATORS.iter().enumerate().rev();
        levels.find_map(|(level, operators)| Some((level, *operators.iter().find(|operator| self.sees(operator))?)))
    }

    fn unary(&mut self) -> Result<SparkExpr> {
        if self.sees("-") && matches!(self.peek(1), Lexeme::Number(_)) {
            return self.postfix();
        }
        let name = match self.eat_one_of(&["-", "+", "~"]) {
            Some("-") => "negative",
            Some("+") => "positive",
            Some(other) => other,
            None => return self.postfix(),
        };
        Ok(SparkExpr::call(name, vec![self.nested(Self::unary)?]))
    }

    fn postfix(&mut self) -> Result<SparkExpr> {
        let mut value = self.primary()?;
        while let Some(symbol) = self.eat_one_of(&[". *", ".", "[", "::"]) {
            self.deepen()?;
            value = match symbol {
                ". *" => return self.star(Some(Box::new(value))),
                "." => SparkExpr::Field(Box::new(value), self.name()?),
                "::" => self.cast_of(value, OnError::Fail)?,
                _ => {
                    let index = self.expression()?;
                    self.require("]")?;
                    SparkExpr::call("[]", vec![value, index])
                }
            };
        }
        self.refuse(&["collate", "at time zone"])?;
        if self.sees(":") {
            return Err(unsupported("a path after a colon, which reads a VARIANT").with_hint("use get_json_object()"));
        }
        Ok(value)
    }

    fn star(&mut self, owner: Option<Box<SparkExpr>>) -> Result<SparkExpr> {
        let except = self.after("except", |parser| parser.bracketed_list(Self::expression))?;
        Ok(SparkExpr::Star {
            owner,
            except: except.unwrap_or_default(),
        })
    }

    fn primary(&mut self) -> Result<SparkExpr> {
        if let Some(literal) = self.literal()? {
            return Ok(literal);
        }
        if self.eat("*") {
            return self.star(None);
        }
        if self.sees("(") {
            return self.bracketed();
        }
        if self.eat("case") {
            return self.nested(Self::case);
        }
        if self.sees("exists (") && self.starts_query(2) {
            self.position += 1;
            return Ok(SparkExpr::Exists(Box::new(self.in_brackets(Self::query)?)));
        }
        if !matches!(self.peek(0), Lexeme::Word(_) | Lexeme::QuotedName(_)) || self.sees("from") {
            return Err(self.expected("an expression"));
        }
        let name = self.name()?;
        if name.eq_ignore_ascii_case("grouping__id") {
            Ok(SparkExpr::call("grouping_id", Vec::new()))
        } else if self.sees("(") {
            self.call(&name.to_lowercase())
        } else {
            Ok(SparkExpr::Name(name))
        }
    }

    /// A subquery, an expression in brackets, or a struct of several.
    fn bracketed(&mut self) -> Result<SparkExpr> {
        if self.starts_query(1) {
            return Ok(SparkExpr::Subquery(Box::new(self.in_brackets(Self::query)?)));
        }
        let mut parts = self.in_brackets(|parser| parser.list(Self::argument))?;
        Ok(if parts.len() == 1 {
            parts.swap_remove(0)
        } else {
            SparkExpr::call("struct", parts)
        })
    }

    /// The arguments are the operand if there is one, each condition and its result, and then the value of `ELSE`.
    fn case(&mut self) -> Result<SparkExpr> {
        let operand = if self.sees("when") {
            None
        } else {
            Some(self.expression()?)
        };
        let name = if operand.is_some() { "#case_of" } else { "case" };
        let mut arguments: Vec<SparkExpr> = operand.into_iter().collect();
        self.require("when")?;
        loop {
            arguments.push(self.expression()?);
            self.require("then")?;
            arguments.push(self.expression()?);
            if !self.eat("when") {
                break;
            }
        }
        arguments.extend(self.after("else", Self::expression)?);
        self.require("end")?;
        Ok(SparkExpr::call(name, arguments))
    }

    fn literal(&mut self) -> Result<Option<SparkExpr>> {
        if let Some(text) = self.quoted_text() {
            return Ok(Some(SparkExpr::text(text)));
        }
        let sign = if self.sees("-") { "-" } else { "" };
        if let Lexeme::Number(number) = self.peek(sign.len()) {
            let value = number_value(&format!("{sign}{number}")).ok_or_else(|| self.expected("a number in range"))?;
            self.position += sign.len() + 1;
            return Ok(Some(SparkExpr::Literal(value)));
        }
        let amount = self.peek(1 + usize::from(self.is(1, "-") || self.is(1, "+")));
        if matches!(amount, Lexeme::Number(_) | Lexeme::Text(_)) && self.eat("interval") {
            let (value, units) = self.interval()?;
            return Ok(Some(SparkExpr::Interval(value, units)));
        }
        Ok(match self.eat_one_of(&["null", "true", "false"]) {
            Some("null") => Some(SparkExpr::Literal(ScalarValue::Null)),
            Some(truth) => Some(SparkExpr::Literal((truth == "true").into())),
            None if self.sees("time") && matches!(self.peek(1), Lexeme::Text(_)) => {
                return Err(unsupported("the type TIME"));
            }
            None => self.typed_literal(),
        })
    }

    /// One such as `DATE '2024-03-01'`.
    fn typed_literal(&mut self) -> Option<SparkExpr> {
        if !matches!(self.peek(1), Lexeme::Text(_)) {
            return None;
        }
        let word = self.eat_one_of(&["date", "timestamp", "timestamp_ltz", "timestamp_ntz", "x"])?;
        let text = self.quoted_text()?;
        let today = |days: i32| {
            SparkExpr::call(
                "date_add",
                vec![
                    SparkExpr::call("current_date", Vec::new()),
                    SparkExpr::Literal(days.into()),
                ],
            )
        };
        let text = match text.trim().to_lowercase().as_str() {
            "epoch" => SparkExpr::text("1970-01-01"),
            "now" => SparkExpr::call("now", Vec::new()),
            "yesterday" => today(-1),
            "today" => today(0),
            "tomorrow" => today(1),
            _ => SparkExpr::text(text),
        };
        let to = match word {
            "x" => return Some(SparkExpr::call("unhex", vec![text])),
            "date" => DataType::Date32,
            "timestamp_ntz" => types::TIMESTAMP_NTZ,
            _ => types::timestamp(),
        };
        Some(SparkExpr::Cast {
            value: Box::new(text),
            to,
            on_error: OnError::Fail,
        })
    }
}
