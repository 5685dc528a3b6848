//! The grammar of queries.

use super::grouping_sets::{cube, product, rollup};
use super::lexer::Lexeme;
use super::parser::SparkParser;
use super::tree::{
    FromItem, GroupClause, QueryBody, QueryDefinition, RelationAlias, SelectedItem, SetOperatorKind, SortItem,
    SparkExpr, SparkQuery, SparkSelect,
};
use crate::error::Result;
use crate::sql::spark::refusal::unsupported;

/// How deep a recursive query may go, unless it says otherwise.
const USUAL_LEVELS: i32 = 100;

type GroupingSetList = Vec<Vec<SparkExpr>>;

impl SparkParser<'_> {
    /// Whether a query starts so far ahead.
    pub(super) fn starts_query(&self, ahead: usize) -> bool {
        ["select", "with", "values"].iter().any(|word| self.is(ahead, word))
    }

    pub fn query(&mut self) -> Result<SparkQuery> {
        self.refuse(&["explain"])?;
        let defined = self.defined.len();
        let with = self.after("with", |parser| {
            let is_recursive = parser.eat("recursive");
            parser.list(|parser| parser.definition(is_recursive))
        })?;
        let body = self.nested(Self::unions)?;
        let order_by = self.result_order()?;
        if self.sees("| >") {
            return Err(unsupported("the pipe operator |>"));
        }
        let limit = if self.eat("limit all") {
            None
        } else {
            self.after("limit", Self::expression)?
        };
        let offset = self.after("offset", Self::expression)?;
        self.defined.truncate(defined);
        Ok(SparkQuery {
            with: with.unwrap_or_default(),
            body,
            order_by,
            limit,
            offset,
        })
    }

    /// The rows are in one partition, so `SORT BY` and `CLUSTER BY` sort them all. `DISTRIBUTE BY` only breaks ties.
    fn result_order(&mut self) -> Result<Vec<SortItem>> {
        let mut clause = |phrase| {
            self.after(phrase, |parser| parser.list(Self::sort_item))
                .map(Option::unwrap_or_default)
        };
        let (ordered, clustered) = (clause("order by")?, clause("cluster by")?);
        let distributed = clause("distribute by")?;
        Ok([ordered, clustered, clause("sort by")?, distributed].concat())
    }

    fn most_levels(&mut self) -> Result<i32> {
        let Lexeme::Number(number) = self.peek(0) else {
            return Err(self.expected("a number"));
        };
        let levels = number.parse().map_err(|_| self.expected("a whole number"))?;
        self.position += 1;
        Ok(levels)
    }

    fn definition(&mut self, is_recursive: bool) -> Result<QueryDefinition> {
        let name = self.name()?;
        let has_columns = self.sees("(") && !self.starts_query(1);
        let columns = if has_columns {
            self.bracketed_list(Self::name)?
        } else {
            Vec::new()
        };
        let most_levels = self.after("max recursion level", Self::most_levels)?;
        self.eat("as");
        let (place, uses) = (self.defined.len(), self.uses.len());
        self.defined.extend(is_recursive.then(|| name.clone()));
        let query = self.in_brackets(Self::query)?;
        let reads_itself = is_recursive && self.uses[uses..].contains(&place);
        self.defined.truncate(place);
        self.defined.push(name.clone());
        Ok(QueryDefinition {
            alias: RelationAlias {
                name: Some(name),
                columns,
            },
            query,
            most_levels: reads_itself.then_some(most_levels.unwrap_or(USUAL_LEVELS)),
        })
    }

    fn unions(&mut self) -> Result<QueryBody> {
        let mut body = self.intersections()?;
        while let Some(word) = self.eat_one_of(&["union", "except", "minus"]) {
            let operator = if word == "union" {
                SetOperatorKind::Union
            } else {
                SetOperatorKind::Except
            };
            body = self.set_operation(operator, body, Self::intersections)?;
        }
        Ok(body)
    }

    fn intersections(&mut self) -> Result<QueryBody> {
        let mut body = self.query_body()?;
        while self.eat("intersect") {
            body = self.set_operation(SetOperatorKind::Intersect, body, Self::query_body)?;
        }
        Ok(body)
    }

    fn set_operation(
        &mut self,
        operator: SetOperatorKind,
        left: QueryBody,
        right: fn(&mut Self) -> Result<QueryBody>,
    ) -> Result<QueryBody> {
        self.deepen()?;
        let all = self.eat_one_of(&["all", "distinct"]) == Some("all");
        Ok(QueryBody::SetOperation {
            operator,
            all,
            sides: Box::new([left, right(self)?]),
        })
    }

    fn query_body(&mut self) -> Result<QueryBody> {
        let relation = if self.eat("select") {
            return Ok(QueryBody::Select(Box::new(self.select()?)));
        } else if self.sees("(") {
            FromItem::Query(Box::new(self.in_brackets(Self::query)?))
        } else if self.sees("values") || self.eat("table") {
            self.table()?
        } else if self.sees("from") {
            return Err(unsupported("a query that starts with FROM"));
        } else {
            return Err(self.expected("a SELECT, which is all that can be run,"));
        };
        Ok(QueryBody::Relation(Box::new(relation)))
    }

    fn select(&mut self) -> Result<SparkSelect> {
        let distinct = self.eat_one_of(&["distinct", "all"]) == Some("distinct");
        let items = self.list(Self::selected_item)?;
        let from = self.after("from", |parser| parser.nested(Self::relations))?;
        let filter = self.after("where", Self::expression)?;
        let group_by = self.after("group by", Self::group_clause)?;
        let having = self.after("having", Self::expression)?;
        let named_window = |parser: &mut Self| {
            let name = parser.name()?;
            parser.require("as")?;
            Ok((name, parser.window()?))
        };
        let windows = self
            .after("window", |parser| parser.list(named_window))?
            .unwrap_or_default();
        let qualify = self.after("qualify", Self::expression)?;
        Ok(SparkSelect {
            distinct,
            items,
            from,
            filter,
            group_by,
            having,
            windows,
            qualify,
        })
    }

    pub(super) fn selected_item(&mut self) -> Result<SelectedItem> {
        let start = self.position;
        let value = self.expression()?;
        let text = match self.text_from(start) {
            all_rows if all_rows.eq_ignore_ascii_case("count(*)") => "count(1)".into(),
            text => text,
        };
        let aliases = if self.starts_alias() {
            self.one_or_list(Self::name)?
        } else {
            Vec::new()
        };
        Ok(SelectedItem { value, aliases, text })
    }

    fn group_clause(&mut self) -> Result<GroupClause> {
        if self.eat("all") {
            return Ok(GroupClause::All);
        }
        let sets = product(self.list(Self::grouping_element)?)?;
        let each_key = || sets.concat().into_iter().map(|key| vec![key]).collect();
        Ok(GroupClause::Sets(if self.eat("with rollup") {
            rollup(each_key())
        } else if self.eat("with cube") {
            cube(each_key())?
        } else if self.sees("grouping sets") {
            self.grouping_element()?
        } else {
            sets
        }))
    }

    fn grouping_element(&mut self) -> Result<GroupingSetList> {
        match self.eat_one_of(&["rollup", "cube", "grouping sets"]) {
            Some("rollup") => Ok(rollup(self.bracketed_list(Self::row)?)),
            Some("cube") => cube(self.bracketed_list(Self::row)?),
            Some(_) => Ok(self.bracketed_list(Self::grouping_element)?.concat()),
            None => Ok(vec![self.row()?]),
        }
    }

    /// One value, or any number in brackets.
    pub(super) fn row(&mut self) -> Result<Vec<SparkExpr>> {
        if self.eat("( )") {
            return Ok(Vec::new());
        }
        let bracketed = self.sees("(");
        Ok(match self.expression()? {
            SparkExpr::Call(call) if bracketed && call.name == "struct" => call.arguments,
            key => vec![key],
        })
    }
}
