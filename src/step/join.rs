//! The step `join`.

use datafusion::common::{JoinType, NullEquality};
use datafusion::prelude::{DataFrame, Expr, coalesce, ident};

use super::{StepContext, Transform};
use crate::error::Result;
use crate::exec::columns::Columns;
use crate::exec::functions::converted;
use crate::exec::operators::join;
use crate::options::{choice, options};
use crate::types;
use crate::types::names::refuse_repeats;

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
            #[arg(value_delimiter = ',', value_name = "KEYS")]
            on: Vec<String>,
        }
        optional {
            /// Which rows to keep [default: inner]
            how: Option<JoinKind>,
        }
    }
}

impl Transform for Join {
    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        let (other, kind) = (
            context.catalog.frame(&self.with).await?,
            self.how.unwrap_or(JoinKind::Inner),
        );
        let keys = join::keys(&frame, &other, &self.on, &self.with)?;
        let mut columns: Vec<Expr> = Vec::new();
        for field in frame.schema().fields() {
            let theirs = keys
                .iter()
                .find(|(ours, _)| ours == field.name())
                .filter(|_| matches!(kind, JoinKind::Right | JoinKind::Full));
            columns.push(match theirs {
                Some((_, theirs)) => {
                    let shared = types::common(field.data_type(), other.field(theirs)?.data_type())
                        .unwrap_or(field.data_type().clone());
                    coalesce(
                        [field.name().clone(), join::right(theirs)]
                            .map(|side| converted(ident(side), &shared, &context.name))
                            .into(),
                    )
                    .alias(field.name())
                }
                None => ident(field.name()),
            });
        }
        let mut names = frame.names();
        for name in other.names().iter().filter(|name| {
            !matches!(kind, JoinKind::Semi | JoinKind::Anti) && !keys.iter().any(|(_, theirs)| theirs == *name)
        }) {
            let free = if frame.field(name).is_ok() {
                format!("{name}_right")
            } else {
                name.clone()
            };
            columns.push(ident(join::right(name)).alias(&free));
            names.push(free);
        }
        refuse_repeats(names.iter().map(String::as_str))?;
        let join_type = match kind {
            JoinKind::Inner => JoinType::Inner,
            JoinKind::Left => JoinType::Left,
            JoinKind::Right => JoinType::Right,
            JoinKind::Full => JoinType::Full,
            JoinKind::Semi => JoinType::LeftSemi,
            JoinKind::Anti => JoinType::LeftAnti,
        };
        Ok(join::join(frame, other, &keys, join_type, NullEquality::NullEqualsNothing, None)?.select(columns)?)
    }
}
