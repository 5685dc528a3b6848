//! The names of a query's result columns.

use std::collections::HashMap;

use datafusion::prelude::{DataFrame, Expr};
use datafusion::sql::sqlparser::ast::{self, Ident, SelectItem, SetExpr};
use datafusion::sql::sqlparser::tokenizer::TokenWithSpan;

use super::spellings::Spellings;
use super::syntax::as_typed;
use crate::error::Result;

/// How the aliases in the outermost select list were typed, by their lower-case forms.
#[derive(Default)]
pub(super) struct ResultNames(HashMap<String, String>);

impl ResultNames {
    /// Notes the aliases, and names each unnamed expression by its text.
    pub fn assign(&mut self, body: &mut SetExpr, tokens: &[TokenWithSpan]) {
        match body {
            SetExpr::Query(query) => self.assign(&mut query.body, tokens),
            SetExpr::SetOperation { left, .. } => self.assign(left, tokens),
            SetExpr::Select(select) => {
                for item in &mut select.projection {
                    self.assign_item(item, tokens);
                }
            }
            _ => {}
        }
    }

    fn assign_item(&mut self, item: &mut SelectItem, tokens: &[TokenWithSpan]) {
        match item {
            SelectItem::ExprWithAlias { alias, .. } => {
                if let Some(typed) = as_typed(tokens, alias) {
                    self.0.insert(alias.value.clone(), typed);
                }
            }
            SelectItem::UnnamedExpr(expr) => {
                let name = match &*expr {
                    ast::Expr::Identifier(_) => return,
                    ast::Expr::CompoundIdentifier(parts) if parts.len() == 2 => return,
                    ast::Expr::CompoundIdentifier(parts) => {
                        parts.last().map(|part| part.value.clone()).unwrap_or_default()
                    }
                    other => other.to_string(),
                };
                *item = SelectItem::ExprWithAlias {
                    expr: expr.clone(),
                    alias: Ident::with_quote('"', name),
                };
            }
            _ => {}
        }
    }

    /// The frame with its columns spelt as the user knows them.
    pub fn restore(&self, frame: DataFrame, spellings: &Spellings) -> Result<DataFrame> {
        let mut taken = Vec::new();
        let mut renamed = Vec::new();
        for column in frame.schema().columns() {
            let alias = self.0.get(&column.name).cloned();
            let name = free_name(&alias.unwrap_or_else(|| spellings.restore(&column.name)), &taken);
            taken.push(name.to_lowercase());
            renamed.push(Expr::Column(column).alias(name));
        }
        Ok(frame.select(renamed)?)
    }
}

/// `name`, or else `name_2` and so on: `SELECT *` over a join may give one name twice.
pub(super) fn free_name(name: &str, taken: &[String]) -> String {
    let mut candidate = name.to_string();
    let mut count = 1;
    while taken.contains(&candidate.to_lowercase()) {
        count += 1;
        candidate = format!("{name}_{count}");
    }
    candidate
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeated_name_gets_the_first_free_number() {
        let taken = ["id".to_string(), "id_2".to_string()];
        assert_eq!(free_name("Id", &taken), "Id_3");
        assert_eq!(free_name("name", &taken), "name");
    }
}
