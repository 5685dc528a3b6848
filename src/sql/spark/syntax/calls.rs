//! The grammar of calls: their arguments, the functions that have words among those, and windows.

use super::lexer::Lexeme;
use super::parser::SparkParser;
use super::tree::{CallClauses, FrameClause, FrameEdge, OnError, OverClause, SortItem, SparkCall, SparkExpr};
use crate::error::Result;
use crate::sql::spark::refusal::unsupported;

/// The functions whose first argument, of three, is the bare name of a unit.
const TAKE_A_UNIT: [&str; 7] = [
    "timestampadd",
    "dateadd",
    "date_add",
    "timestampdiff",
    "datediff",
    "date_diff",
    "timediff",
];

impl SparkParser<'_> {
    /// What follows the name of a function.
    pub(super) fn call(&mut self, name: &str) -> Result<SparkExpr> {
        match name {
            "cast" => self.in_brackets(|parser| parser.cast(OnError::Fail)),
            "try_cast" => self.in_brackets(|parser| parser.cast(OnError::Null)),
            "identifier" => self.in_brackets(|parser| match parser.quoted_text() {
                Some(name) => SparkParser::new(&name)?.whole(SparkParser::qualified_name),
                None => Err(unsupported("IDENTIFIER() of anything but text in quotes")),
            }),
            "extract" => self.in_brackets(Self::extract),
            "trim" => self.in_brackets(Self::trim),
            "position" => self.in_brackets(|parser| parser.worded_arguments(name, &["in"])),
            "substring" | "substr" => self.in_brackets(|parser| parser.worded_arguments(name, &["from", "for"])),
            "overlay" => self.in_brackets(|parser| parser.worded_arguments(name, &["placing", "from", "for"])),
            _ => Ok(SparkExpr::Call(Box::new(self.plain_call(name)?))),
        }
    }

    pub(super) fn plain_call(&mut self, name: &str) -> Result<SparkCall> {
        let mut clauses = CallClauses::default();
        let mut arguments = Vec::new();
        if !self.eat("( )") {
            self.require("(")?;
            clauses.distinct = self.eat_one_of(&["distinct", "all"]) == Some("distinct");
            arguments = self.nested(|parser| parser.list(Self::argument))?;
            clauses.ignore_nulls = self.eat("ignore nulls");
            self.require(")")?;
        }
        if let ([unit @ SparkExpr::Name(_), _, _], true) = (arguments.as_mut_slice(), TAKE_A_UNIT.contains(&name)) {
            *unit = SparkExpr::text(unit.own_name().unwrap_or_default());
        }
        if self.eat("within group ( order by") {
            clauses.within_group = self.list(Self::sort_item)?;
            self.require(")")?;
        }
        if self.eat("filter ( where") {
            clauses.filter = Some(self.expression()?);
            self.require(")")?;
        }
        clauses.ignore_nulls |= self.eat_one_of(&["ignore nulls", "respect nulls"]) == Some("ignore nulls");
        clauses.over = self.after("over", Self::window)?;
        Ok(SparkCall {
            name: name.into(),
            arguments,
            clauses,
        })
    }

    pub(super) fn argument(&mut self) -> Result<SparkExpr> {
        // These are the names of the one argument of a generator.
        self.eat_one_of(&["collection =>", "input =>"]);
        if self.is(1, "=>") {
            return Err(unsupported("named arguments"));
        }
        if self.starts_lambda() {
            let parameters = self.one_or_list(Self::name)?;
            self.require("->")?;
            return Ok(SparkExpr::Lambda(parameters, Box::new(self.expression()?)));
        }
        let value = self.expression()?;
        if self.sees("ignore nulls") || !self.starts_alias() {
            return Ok(value);
        }
        Ok(SparkExpr::Named(Box::new(value), self.name()?))
    }

    fn starts_lambda(&self) -> bool {
        if !self.sees("(") {
            return self.is(1, "->");
        }
        let mut ahead = 2;
        while self.is(ahead, ",") {
            ahead += 2;
        }
        self.is(ahead, ")") && self.is(ahead + 1, "->")
    }

    fn cast(&mut self, on_error: OnError) -> Result<SparkExpr> {
        let value = self.expression()?;
        self.require("as")?;
        self.cast_of(value, on_error)
    }

    /// The value cast to the type that comes next.
    pub(super) fn cast_of(&mut self, value: SparkExpr, on_error: OnError) -> Result<SparkExpr> {
        if self.eat("interval") {
            let units = self.interval_units()?.map(|units| units.name());
            return Ok(SparkExpr::interval_cast(value, units.unwrap_or_default(), on_error));
        }
        Ok(SparkExpr::Cast {
            value: Box::new(value),
            to: self.data_type()?,
            on_error,
        })
    }

    fn qualified_name(&mut self) -> Result<SparkExpr> {
        let mut value = SparkExpr::Name(self.name()?);
        while self.eat(".") {
            self.deepen()?;
            value = SparkExpr::Field(Box::new(value), self.name()?);
        }
        Ok(value)
    }

    fn extract(&mut self) -> Result<SparkExpr> {
        let field = SparkExpr::text(self.name()?);
        self.require("from")?;
        Ok(SparkExpr::call("date_part", vec![field, self.value()?]))
    }

    fn trim(&mut self) -> Result<SparkExpr> {
        let name = match self.eat_one_of(&["both", "leading", "trailing"]) {
            Some("leading") => "ltrim",
            Some("trailing") => "rtrim",
            _ => "trim",
        };
        self.eat("from");
        self.worded_arguments(name, &["from"])
    }

    /// Arguments with commas or these words between them.
    fn worded_arguments(&mut self, name: &str, words: &[&'static str]) -> Result<SparkExpr> {
        let mut arguments = vec![self.value()?];
        while self.eat(",") || words.get(arguments.len() - 1).is_some_and(|word| self.eat(word)) {
            arguments.push(self.value()?);
        }
        Ok(SparkExpr::call(name, arguments))
    }

    pub(super) fn sort_item(&mut self) -> Result<SortItem> {
        let key = self.expression()?;
        let ascending = self.eat_one_of(&["asc", "desc"]) != Some("desc");
        let nulls = self.eat_one_of(&["nulls first", "nulls last"]);
        Ok(SortItem {
            key,
            ascending,
            nulls_first: nulls.map_or(ascending, |nulls| nulls == "nulls first"),
        })
    }

    /// The name of a window, or its definition.
    pub(super) fn window(&mut self) -> Result<OverClause> {
        let mut over = OverClause::default();
        if !self.eat("(") {
            over.name = Some(self.name()?);
            return Ok(over);
        }
        if matches!(self.peek(0), Lexeme::Word(_) | Lexeme::QuotedName(_)) && self.is(1, ")") {
            over.name = Some(self.name()?);
        }
        if self.eat("partition by") || self.eat("distribute by") {
            over.partition_by = self.nested(|parser| parser.list(Self::expression))?;
        }
        if self.eat("order by") || self.eat("sort by") {
            over.order_by = self.nested(|parser| parser.list(Self::sort_item))?;
        }
        if let Some(units) = self.eat_one_of(&["rows", "range"]) {
            let has_end = self.eat("between");
            let start = self.frame_edge()?;
            let mut end = FrameEdge::CurrentRow;
            if has_end {
                self.require("and")?;
                end = self.frame_edge()?;
            }
            over.frame = Some(FrameClause {
                counts_rows: units == "rows",
                start,
                end,
            });
        }
        self.require(")")?;
        Ok(over)
    }

    fn frame_edge(&mut self) -> Result<FrameEdge> {
        if self.eat("current row") {
            return Ok(FrameEdge::CurrentRow);
        }
        let distance = if self.eat("unbounded") {
            None
        } else {
            Some(self.value()?)
        };
        if self.eat("preceding") {
            return Ok(FrameEdge::Preceding(distance));
        }
        self.require("following")?;
        Ok(FrameEdge::Following(distance))
    }
}
