//! The step `join`.

use datafusion::common::{JoinType, NullEquality};
use datafusion::prelude::{DataFrame, Expr, coalesce, ident};
use serde_json::Value;

use super::as_of_join::{AsOfJoin, MatchedSides};
pub use super::series::as_of::AsOfDirection;
use super::series::as_of::MATCH;
use super::{StepContext, Transform};
use crate::error::{Error, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::functions::converted;
use crate::exec::operators::fetch::fetch_rows;
use crate::exec::operators::join;
use crate::exec::operators::row_numbers::ROW;
use crate::options::{Keys, choice, options};
use crate::types;
use crate::types::names::{refuse_repeats, same_name};

choice! {
    /// Which rows a join keeps. A null key matches nothing.
    pub enum JoinKind {
        /// Those that match
        Inner,
        /// All of ours
        Left,
        /// All of theirs
        Right,
        /// All of both
        Full,
        /// Ours that match, with only our columns
        Semi,
        /// Ours that do not match
        Anti,
    }
}

options! {
    /// Join with another table or a file
    pub struct Join {
        required {
            /// The other table or file
            #[arg(value_name = "TABLE|FILE")]
            with: String,
            /// The keys: a name that both sides have, or ours=theirs
            #[arg(value_delimiter = ',', value_name = "KEYS", required = false, required_unless_present = "as_of")]
            on: Vec<String>,
        }
        optional {
            /// Which rows to keep [default: inner, or left with --as-of]
            how: Option<JoinKind>,
            /// Match each row with the one of its keys that is closest in this column of times or numbers
            #[arg(value_name = "COLUMN|OURS=THEIRS")]
            as_of: Option<String>,
            /// Where --as-of looks [default: backward]
            direction: Option<AsOfDirection>,
            /// How far --as-of looks: a duration, or a number for a column of numbers
            #[arg(value_name = "DISTANCE")]
            tolerance: Option<String>,
            /// Match only within each group of these columns, as if they were keys
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            group_by: Vec<String>,
        }
    }
}

impl Transform for Join {
    fn completed_keys(keys: &Keys) -> Keys {
        let mut keys = keys.clone();
        if keys.contains_key("as-of") {
            keys.entry("on").or_insert(Value::Array(Vec::new()));
        }
        keys
    }

    fn check(&self) -> Result<()> {
        match (&self.as_of, self.how) {
            (None, _) if self.direction.is_some() || self.tolerance.is_some() => {
                Err(Error::usage("--direction and --tolerance go with --as-of"))
            }
            (Some(_), Some(kind @ (JoinKind::Right | JoinKind::Full))) => {
                Err(Error::usage(format!("--as-of cannot go with --how {kind}"))
                    .with_hint("use left, inner, semi or anti"))
            }
            _ => Ok(()),
        }
    }

    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        let other = context.catalog.frame(&self.with).await?;
        let on = [self.on.clone(), self.group_by.clone()].concat();
        let Some(as_of) = &self.as_of else {
            let kind = self.how.unwrap_or(JoinKind::Inner);
            let keys = join::keys(&frame, &other, &on, &self.with)?;
            let columns = output_columns(&frame, &other, &keys, kind, &context.name)?;
            return Ok(kind.join(frame, other, &keys)?.select(columns)?);
        };
        let as_of = AsOfJoin {
            keys: if on.is_empty() {
                Vec::new()
            } else {
                join::keys(&frame, &other, &on, &self.with)?
            },
            time: join::keys(&frame, &other, std::slice::from_ref(as_of), &self.with)?.swap_remove(0),
            direction: self.direction.unwrap_or(AsOfDirection::Backward),
            tolerance: self.tolerance.as_deref(),
        };
        let kind = self.how.unwrap_or(JoinKind::Left);
        let mut merged = as_of.keys.clone();
        if same_name(&as_of.time.0, &as_of.time.1) {
            merged.push(as_of.time.clone());
        }
        let columns = output_columns(&frame, &other, &merged, kind, &context.name)?;
        let matched = as_of.find_matches(frame, other, context.session).await?;
        Ok(kind.join_matches(matched, context.session).await?.select(columns)?)
    }
}

impl JoinKind {
    /// A left row has at most one match, so it can stay where it is while the right side fits in memory.
    async fn join_matches(self, MatchedSides { left, right }: MatchedSides, session: &Session) -> Result<DataFrame> {
        let left = match self {
            Self::Semi => return Ok(left.filter(ident(MATCH).is_not_null())?),
            Self::Anti => return Ok(left.filter(ident(MATCH).is_null())?),
            Self::Inner => left.filter(ident(MATCH).is_not_null())?,
            _ => left,
        };
        let mut theirs = vec![ident(ROW)];
        theirs.extend(right.names().iter().map(|name| ident(name).alias(join::right(name))));
        match fetch_rows(session, &left, MATCH, &right.clone().select(theirs)?).await? {
            Some(joined) => Ok(joined),
            None => self.join(left, right, &[(MATCH.into(), ROW.into())]),
        }
    }

    fn join(self, left: DataFrame, right: DataFrame, keys: &[(String, String)]) -> Result<DataFrame> {
        let join_type = match self {
            Self::Inner => JoinType::Inner,
            Self::Left => JoinType::Left,
            Self::Right => JoinType::Right,
            Self::Full => JoinType::Full,
            Self::Semi => JoinType::LeftSemi,
            Self::Anti => JoinType::LeftAnti,
        };
        join::join(left, right, keys, join_type, NullEquality::NullEqualsNothing, None)
    }
}

/// Our columns, and then theirs but for the keys. `place` names the step in an error.
fn output_columns(
    frame: &DataFrame,
    other: &DataFrame,
    keys: &[(String, String)],
    kind: JoinKind,
    place: &str,
) -> Result<Vec<Expr>> {
    let ours_may_be_absent = matches!(kind, JoinKind::Right | JoinKind::Full);
    let mut columns = Vec::new();
    for field in frame.schema().fields() {
        let name = field.name();
        columns.push(match keys.iter().find(|(ours, _)| ours == name) {
            Some((_, theirs)) if ours_may_be_absent => {
                let shared = types::common(field.data_type(), other.field(theirs)?.data_type());
                let shared = shared.unwrap_or(field.data_type().clone());
                let sides = [name.clone(), join::right(theirs)].map(|side| converted(ident(side), &shared, place));
                coalesce(sides.into()).alias(name)
            }
            _ => ident(name),
        });
    }
    if matches!(kind, JoinKind::Semi | JoinKind::Anti) {
        return Ok(columns);
    }
    let mut names = frame.names();
    for name in other.names() {
        if keys.iter().any(|(_, theirs)| *theirs == name) {
            continue;
        }
        let free = if frame.field(&name).is_ok() {
            format!("{name}_right")
        } else {
            name.clone()
        };
        columns.push(ident(join::right(&name)).alias(&free));
        names.push(free);
    }
    refuse_repeats(names.iter().map(String::as_str))?;
    Ok(columns)
}
