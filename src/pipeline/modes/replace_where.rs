//! Replace-where: new rows replace the rows that match a condition. The schema and other progress stay.

use std::sync::Arc;

use datafusion::prelude::{DataFrame, Expr, lit};
use futures::FutureExt;
use futures::future::BoxFuture;

use super::interface::{ModeContext, WriteMode, describe_as_write, rows_from};
use crate::error::{At, Result};
use crate::exec::expr::only_if;
use crate::sql::plan_condition;
use crate::table::Table;
use crate::table::commit::Change;
use crate::table::layout::TableLayout;
use crate::table::rewrite::{SelectedRows, replace_rows};
use crate::text::{counted, excerpt};

pub(crate) struct ReplaceWhere<'a> {
    context: ModeContext<'a>,
    part: ReplacedPart<'a>,
    replaced: Option<SelectedRows>,
    replaced_count: u64,
}

enum ReplacedPart<'a> {
    /// As the user wrote it.
    Condition(&'a str),
    /// Some of the groups of `refresh-by`: true in the table's rows that are in one, and how many there are.
    Groups { matches: Expr, count: u64 },
}

impl<'a> ReplaceWhere<'a> {
    pub(super) fn condition(context: ModeContext<'a>, sql: &'a str) -> Self {
        Self::new(context, ReplacedPart::Condition(sql))
    }

    /// The incoming rows must be all the rows of these groups, and no others.
    pub fn groups(context: ModeContext<'a>, matches: Expr, count: u64) -> Self {
        Self::new(context, ReplacedPart::Groups { matches, count })
    }

    fn new(context: ModeContext<'a>, part: ReplacedPart<'a>) -> Self {
        Self {
            context,
            part,
            replaced: None,
            replaced_count: 0,
        }
    }

    fn matches(&self, rows: &DataFrame) -> Result<Expr> {
        match &self.part {
            ReplacedPart::Condition(sql) => {
                plan_condition(&self.context.staging.session, sql, rows).at("--replace-where")
            }
            ReplacedPart::Groups { matches, .. } => Ok(matches.clone()),
        }
    }
}

impl WriteMode for ReplaceWhere<'_> {
    fn table_to_extend(&self) -> Option<&Table> {
        self.context.table()
    }

    fn bad_row_reason(&self, rows: &DataFrame) -> Result<Option<Expr>> {
        let ReplacedPart::Condition(sql) = self.part else {
            return Ok(None);
        };
        let matches = match self.context.table() {
            Some(table) => self
                .context
                .staging
                .over_complete_rows(&table.layout, rows, |complete| self.matches(complete))?,
            None => self.matches(rows)?,
        };
        let reason = format!("a row does not match --replace-where `{}`", excerpt(sql));
        Ok(Some(only_if(matches.is_not_true(), lit(reason))))
    }

    fn select_rows<'a>(&'a mut self, rows: DataFrame, layout: &'a TableLayout) -> BoxFuture<'a, Result<DataFrame>> {
        Box::pin(async move {
            if let Some(table) = self.context.table() {
                let mut table = table.clone();
                table.layout = Arc::new(layout.clone());
                let replaced = SelectedRows::matching(&table, self.matches(&table.frame()?)?).await?;
                self.replaced_count = replaced.count().await?;
                self.replaced = Some(replaced);
            }
            Ok(rows)
        })
    }

    fn rows_kept(&self, _: &DataFrame) -> Result<Option<DataFrame>> {
        self.replaced.as_ref().map(SelectedRows::other_rows).transpose()
    }

    fn write<'a>(&'a mut self, rows: DataFrame, change: &'a mut Change) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let staging = self.context.staging;
            match &self.replaced {
                Some(replaced) => replace_rows(replaced, rows, change, staging).await?,
                None => change.adds = staging.write(&change.layout, rows).await?,
            }
            Ok(())
        })
    }

    fn describe(&self, change: &mut Change, source: &str) -> Result<Option<String>> {
        describe_as_write(change, "Overwrite");
        change.metrics.insert("numDeletedRows", self.replaced_count);
        let replaced = counted(self.replaced_count, "row");
        let rows = rows_from(change, source);
        Ok(Some(match self.part {
            ReplacedPart::Condition(sql) => {
                change.parameters.insert("predicate", sql.into());
                format!("replace {replaced} where {} with {rows}", excerpt(sql))
            }
            ReplacedPart::Groups { count, .. } => {
                format!("refresh {} ({replaced}) with {rows}", counted(count, "group"))
            }
        }))
    }

    fn changes_anything<'a>(&'a self, change: &'a Change, table: &'a Table) -> BoxFuture<'a, Result<bool>> {
        self.context.replaces_anything(change, table).boxed()
    }
}
