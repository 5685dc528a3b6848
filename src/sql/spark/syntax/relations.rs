//! The grammar of the `FROM` clause.

use datafusion::common::JoinType;

use super::lexer::Lexeme;
use super::parser::SparkParser;
use super::tree::{
    FromItem, JoinClause, JoinCondition, LateralViewClause, PivotClause, RelationAlias, SparkExpr, UnpivotClause,
};
use crate::error::{Error, Result};
use crate::sql::spark::refusal::unsupported;
use crate::sql::table_names::{TableName, default_alias, position_among};
use crate::types::names::same_name;

const JOINS: [(&str, JoinType); 13] = [
    ("join", JoinType::Inner),
    ("inner join", JoinType::Inner),
    ("cross join", JoinType::Inner),
    ("left join", JoinType::Left),
    ("left outer join", JoinType::Left),
    ("right join", JoinType::Right),
    ("right outer join", JoinType::Right),
    ("full join", JoinType::Full),
    ("full outer join", JoinType::Full),
    ("semi join", JoinType::LeftSemi),
    ("left semi join", JoinType::LeftSemi),
    ("anti join", JoinType::LeftAnti),
    ("left anti join", JoinType::LeftAnti),
];

impl SparkParser<'_> {
    /// Tables with joins, commas, lateral views and pivots between them, which all apply from left to right.
    pub(super) fn relations(&mut self) -> Result<FromItem> {
        let mut input = self.table()?;
        loop {
            self.deepen()?;
            let natural = self.eat("natural");
            let join = JOINS.iter().find(|(phrase, _)| self.eat(phrase));
            input = if let Some((_, kind)) = join {
                self.join(input, *kind, natural)?
            } else if natural {
                return Err(self.expected("JOIN"));
            } else if self.eat(",") {
                self.join(input, JoinType::Inner, false)?
            } else if self.eat("lateral view") {
                self.lateral_view(input)?
            } else if self.eat("pivot") {
                let pivoted = self.in_brackets(|parser| parser.pivot(input))?;
                self.with_alias(pivoted, None)?
            } else if self.eat("unpivot") {
                let unpivoted = self.unpivot(input)?;
                self.with_alias(unpivoted, None)?
            } else {
                return Ok(input);
            };
        }
    }

    fn join(&mut self, left: FromItem, kind: JoinType, natural: bool) -> Result<FromItem> {
        let is_lateral = self.eat("lateral");
        if is_lateral && !self.sees("(") {
            return self.lateral_join(left, kind);
        }
        let right = self.table()?;
        let condition = if natural {
            JoinCondition::Natural
        } else if self.eat("on") {
            JoinCondition::On(self.expression()?)
        } else if self.eat("using") {
            JoinCondition::Using(self.bracketed_list(Self::name)?)
        } else {
            JoinCondition::Always
        };
        Ok(FromItem::Join(Box::new(JoinClause {
            left,
            right,
            is_lateral,
            kind,
            condition,
        })))
    }

    /// `LATERAL explode(a) AS t(x)`, which is a lateral view.
    fn lateral_join(&mut self, input: FromItem, kind: JoinType) -> Result<FromItem> {
        if !matches!(kind, JoinType::Inner | JoinType::Left) {
            return Err(unsupported("LATERAL in this kind of join"));
        }
        let name = self.name()?.to_lowercase();
        let generator = self.plain_call(&name)?;
        let alias = self.relation_alias()?;
        self.eat("on true");
        let outer = kind == JoinType::Left;
        Ok(FromItem::LateralView(Box::new(LateralViewClause {
            input,
            generator,
            outer,
            alias,
        })))
    }

    fn lateral_view(&mut self, input: FromItem) -> Result<FromItem> {
        let outer = self.eat("outer");
        let name = self.name()?.to_lowercase();
        let generator = self.plain_call(&name)?;
        let name = if self.sees("as") || !self.starts_alias() {
            None
        } else {
            Some(self.name()?)
        };
        let columns = if self.starts_alias() {
            self.list(Self::name)?
        } else {
            Vec::new()
        };
        let alias = RelationAlias { name, columns };
        Ok(FromItem::LateralView(Box::new(LateralViewClause {
            input,
            generator,
            outer,
            alias,
        })))
    }

    fn pivot(&mut self, input: FromItem) -> Result<FromItem> {
        let aggregates = self.list(Self::selected_item)?;
        self.require("for")?;
        let key = self.value()?;
        self.require("in")?;
        let values = self.bracketed_list(Self::selected_item)?;
        Ok(FromItem::Pivot(Box::new(PivotClause {
            input,
            aggregates,
            key,
            values,
        })))
    }

    fn unpivot(&mut self, input: FromItem) -> Result<FromItem> {
        let keeps_nulls = self.eat_one_of(&["include nulls", "exclude nulls"]) == Some("include nulls");
        self.require("(")?;
        let value_names = self.one_or_list(Self::name)?;
        self.require("for")?;
        let label_name = self.name()?;
        self.require("in")?;
        let rows = self.bracketed_list(|parser| {
            let columns = parser.one_or_list(Self::value)?;
            let names: Vec<&str> = columns.iter().filter_map(SparkExpr::own_name).collect();
            let label = if parser.starts_alias() {
                parser.name()?
            } else {
                names.join("_")
            };
            Ok((label, columns))
        })?;
        self.require(")")?;
        Ok(FromItem::Unpivot(Box::new(UnpivotClause {
            input,
            keeps_nulls,
            value_names,
            label_name,
            rows,
        })))
    }

    /// One table, with its alias.
    pub(super) fn table(&mut self) -> Result<FromItem> {
        let mut own_name = None;
        let table = if self.eat("values") {
            FromItem::Values(self.list(Self::row)?)
        } else if self.sees("(") {
            self.in_brackets(Self::query_or_relations)?
        } else if matches!(self.peek(0), Lexeme::Word(_)) && self.is(1, "(") {
            let name = self.name()?.to_lowercase();
            FromItem::Function(Box::new(self.plain_call(&name)?))
        } else {
            let (table, name) = self.named_table()?;
            own_name = Some(name);
            table
        };
        self.refuse(&["tablesample"])?;
        self.with_alias(table, own_name)
    }

    fn query_or_relations(&mut self) -> Result<FromItem> {
        if self.starts_query(0) {
            return Ok(FromItem::Query(Box::new(self.query()?)));
        }
        let start = self.position;
        let relations = self.relations()?;
        if ["union", "except", "minus", "intersect", "order", "limit"]
            .iter()
            .any(|word| self.sees(word))
        {
            self.position = start;
            return Ok(FromItem::Query(Box::new(self.query()?)));
        }
        Ok(relations)
    }

    /// A table, and the name by which its columns can be qualified.
    fn named_table(&mut self) -> Result<(FromItem, String)> {
        let is_path = matches!(self.peek(0), Lexeme::Text(_));
        let mut name = match self.quoted_text() {
            Some(path) => path,
            None => self.name()?,
        };
        if self.eat(".") {
            // Spark names a path as delta.`lake/raw`.
            let formats = ["delta", "parquet", "csv", "json"];
            if !formats.iter().any(|format| same_name(format, &name)) {
                let error = Error::usage(format!("there is no table {name}.{}", self.name()?));
                return Err(error.with_hint("put a path in quotes, as in FROM 'data/trips.csv'"));
            }
            name = self.name()?;
        } else if !is_path && let Some(place) = self.defined.iter().rposition(|defined| same_name(defined, &name)) {
            self.uses.push(place);
            return Ok((FromItem::Defined(name.clone()), name));
        }
        let alias = default_alias(&name);
        let table = TableName {
            name,
            as_of: self.as_of()?,
        };
        Ok((FromItem::Table(position_among(&mut self.tables, table)), alias))
    }

    fn as_of(&mut self) -> Result<Option<String>> {
        let Some(clause) = self.eat_one_of(&["version as of", "timestamp as of"]) else {
            return Ok(None);
        };
        self.eat_one_of(&["timestamp", "date"]);
        let (Lexeme::Number(value) | Lexeme::Text(value)) = self.peek(0).clone() else {
            return Err(self.expected("a version number, or a time or tag in quotes"));
        };
        self.position += 1;
        let is_number = clause == "version as of" && value.parse::<u64>().is_ok();
        Ok(Some(if is_number { format!("v{value}") } else { value }))
    }

    fn relation_alias(&mut self) -> Result<RelationAlias> {
        let mut alias = RelationAlias::default();
        if self.starts_alias() {
            alias.name = Some(self.name()?);
            if self.sees("(") {
                alias.columns = self.bracketed_list(Self::name)?;
            }
        }
        self.refuse(&["tablesample"])?;
        Ok(alias)
    }

    fn with_alias(&mut self, table: FromItem, own_name: Option<String>) -> Result<FromItem> {
        let mut alias = self.relation_alias()?;
        alias.name = alias.name.or(own_name);
        Ok(if alias.name.is_some() {
            FromItem::Aliased(Box::new(table), alias)
        } else {
            table
        })
    }
}
