//! The step `rename`.

use datafusion::prelude::{DataFrame, Expr, ident};

use super::{StepContext, Transform};
use crate::error::Result;
use crate::exec::columns::Columns;
use crate::options::{Pair, options};
use crate::types::names::refuse_repeats;

options! {
    /// Give columns other names
    pub struct Rename {
        required {
            /// The old and new names (repeatable); all are renamed at once
            #[arg(value_name = "OLD=NEW")]
            map: Vec<Pair>,
        }
        optional {}
    }
}

impl Transform for Rename {
    fn check(&self) -> Result<()> {
        Pair::split(&self.map, "map").map(drop)
    }

    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        for (old, new) in Pair::split(&self.map, "map")? {
            context
                .renamed
                .push((frame.field(&old)?.name().clone(), new.trim().into()));
        }
        let new = |name: &String| {
            context
                .renamed
                .iter()
                .find(|(old, _)| old == name)
                .map_or(name, |(_, new)| new)
                .clone()
        };
        let names: Vec<String> = frame.names().iter().map(new).collect();
        refuse_repeats(names.iter().map(String::as_str))?;
        let columns: Vec<Expr> = frame
            .names()
            .iter()
            .zip(names)
            .map(|(old, new)| ident(old).alias(new))
            .chain(frame.carried_names().into_iter().map(ident))
            .collect();
        Ok(frame.select(columns)?)
    }
}
