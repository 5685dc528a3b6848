//! The syntax tree. It has a place only for what the planner honours.

use arrow::datatypes::DataType;
use datafusion::common::{JoinType, ScalarValue};

use crate::sql::spark::values::intervals::IntervalUnits;

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum SparkExpr {
    Literal(ScalarValue),
    Interval(ScalarValue, IntervalUnits),
    Name(String),
    /// `a.b`: a column of a table, or a field of a value.
    Field(Box<Self>, String),
    /// `*`, or `t.*`, without the columns that `EXCEPT` names.
    Star {
        owner: Option<Box<Self>>,
        except: Vec<Self>,
    },
    /// A function or an operator.
    Call(Box<SparkCall>),
    Cast {
        value: Box<Self>,
        to: DataType,
        on_error: OnError,
    },
    Lambda(Vec<String>, Box<Self>),
    /// `value AS name` inside a struct.
    Named(Box<Self>, String),
    Subquery(Box<SparkQuery>),
    Exists(Box<SparkQuery>),
    InQuery(Box<Self>, Box<SparkQuery>),
}

/// What becomes of a value that cannot be computed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub(crate) enum OnError {
    Fail,
    Null,
}

impl SparkExpr {
    pub fn call(name: &str, arguments: Vec<Self>) -> Self {
        Self::Call(Box::new(SparkCall {
            name: name.into(),
            arguments,
            clauses: CallClauses::default(),
        }))
    }

    /// A cast to an interval type, whose units are named as in `day to second`, or not at all.
    pub fn interval_cast(value: Self, units: String, on_error: OnError) -> Self {
        let name = if on_error == OnError::Fail {
            "#to_interval"
        } else {
            "#try_to_interval"
        };
        Self::call(name, vec![value, Self::text(units)])
    }

    pub fn text(text: impl Into<String>) -> Self {
        Self::Literal(ScalarValue::Utf8(Some(text.into())))
    }

    /// The name of the column or field that it reads, if it does no more than that.
    pub fn own_name(&self) -> Option<&str> {
        match self {
            Self::Name(name) | Self::Field(_, name) | Self::Named(_, name) => Some(name),
            _ => None,
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct SparkCall {
    /// In lower case.
    pub name: String,
    pub arguments: Vec<SparkExpr>,
    pub clauses: CallClauses,
}

/// What only an aggregate or a window function can have.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct CallClauses {
    pub distinct: bool,
    pub within_group: Vec<SortItem>,
    pub filter: Option<SparkExpr>,
    pub ignore_nulls: bool,
    pub over: Option<OverClause>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct OverClause {
    /// A window that the `WINDOW` clause defines. If there is one, the other fields are empty.
    pub name: Option<String>,
    pub partition_by: Vec<SparkExpr>,
    pub order_by: Vec<SortItem>,
    pub frame: Option<FrameClause>,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct FrameClause {
    /// `ROWS`, and not `RANGE`.
    pub counts_rows: bool,
    pub start: FrameEdge,
    pub end: FrameEdge,
}

/// No distance means `UNBOUNDED`.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum FrameEdge {
    Preceding(Option<SparkExpr>),
    CurrentRow,
    Following(Option<SparkExpr>),
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct SortItem {
    pub key: SparkExpr,
    pub ascending: bool,
    pub nulls_first: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct SparkQuery {
    pub with: Vec<QueryDefinition>,
    pub body: QueryBody,
    pub order_by: Vec<SortItem>,
    pub limit: Option<SparkExpr>,
    pub offset: Option<SparkExpr>,
}

/// One of the queries after `WITH`.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct QueryDefinition {
    pub alias: RelationAlias,
    pub query: SparkQuery,
    /// How deep it may recurse, if it reads itself.
    pub most_levels: Option<i32>,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum QueryBody {
    Select(Box<SparkSelect>),
    Relation(Box<FromItem>),
    SetOperation {
        operator: SetOperatorKind,
        all: bool,
        sides: Box<[Self; 2]>,
    },
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum SetOperatorKind {
    Union,
    Except,
    Intersect,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct SparkSelect {
    pub distinct: bool,
    pub items: Vec<SelectedItem>,
    pub from: Option<FromItem>,
    pub filter: Option<SparkExpr>,
    pub group_by: Option<GroupClause>,
    pub having: Option<SparkExpr>,
    pub windows: Vec<(String, OverClause)>,
    pub qualify: Option<SparkExpr>,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct SelectedItem {
    pub value: SparkExpr,
    /// A generator may have several.
    pub aliases: Vec<String>,
    /// As it was typed.
    pub text: String,
}

impl SelectedItem {
    pub fn name(&self) -> &str {
        let alias = self.aliases.first().map(String::as_str);
        alias.or(self.value.own_name()).unwrap_or(&self.text)
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum GroupClause {
    All,
    /// The grouping sets. A plain `GROUP BY` has one.
    Sets(Vec<Vec<SparkExpr>>),
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct RelationAlias {
    pub name: Option<String>,
    pub columns: Vec<String>,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum FromItem {
    /// By its position among the tables that the query names.
    Table(usize),
    /// A query that `WITH` defines.
    Defined(String),
    Query(Box<SparkQuery>),
    Values(Vec<Vec<SparkExpr>>),
    /// `range`, or a generator such as `explode`.
    Function(Box<SparkCall>),
    Aliased(Box<Self>, RelationAlias),
    Join(Box<JoinClause>),
    LateralView(Box<LateralViewClause>),
    Pivot(Box<PivotClause>),
    Unpivot(Box<UnpivotClause>),
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct JoinClause {
    pub left: FromItem,
    pub right: FromItem,
    /// Whether the right side can read the columns of the left.
    pub is_lateral: bool,
    pub kind: JoinType,
    pub condition: JoinCondition,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum JoinCondition {
    Always,
    On(SparkExpr),
    Using(Vec<String>),
    Natural,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct LateralViewClause {
    pub input: FromItem,
    pub generator: SparkCall,
    /// Whether a row for which nothing is generated stays.
    pub outer: bool,
    pub alias: RelationAlias,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct PivotClause {
    pub input: FromItem,
    pub aggregates: Vec<SelectedItem>,
    /// A column, or a struct of several.
    pub key: SparkExpr,
    pub values: Vec<SelectedItem>,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct UnpivotClause {
    pub input: FromItem,
    pub keeps_nulls: bool,
    pub value_names: Vec<String>,
    pub label_name: String,
    /// For each row that a row becomes, its label and the columns that give its values.
    pub rows: Vec<(String, Vec<SparkExpr>)>,
}
