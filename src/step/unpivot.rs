//! The step `unpivot`.

use arrow::datatypes::DataType;
use datafusion::functions_nested::expr_fn::make_array;
use datafusion::prelude::{DataFrame, ident, lit};

use super::context::wrong_type;
use super::{StepContext, Transform};
use crate::error::{Error, Result};
use crate::exec::columns::Columns;
use crate::exec::expr::idents;
use crate::exec::functions::converted;
use crate::options::options;
use crate::types;
use crate::types::names::{refuse_repeats, working};

options! {
    /// Turn columns into rows, each with a name and a value
    pub struct Unpivot {
        required {
            /// The columns to turn; the others are repeated
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            columns: Vec<String>,
        }
        optional {
            /// The two new columns [default: variable,value]
            #[arg(value_delimiter = ',', value_name = "NAME,VALUE")]
            into: Vec<String>,
        }
    }
}

impl Transform for Unpivot {
    fn check(&self) -> Result<()> {
        if [0, 2].contains(&self.into.len()) && !self.columns.is_empty() {
            Ok(())
        } else {
            Err(Error::usage("it takes some --columns, and two names in --into or none"))
        }
    }

    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        let turned = frame.resolve(&self.columns)?;
        let mut shared = DataType::Null;
        for name in &turned {
            let field = frame.field(name)?;
            shared = types::common(&shared, field.data_type())
                .ok_or_else(|| wrong_type(&field, &format!("a type that goes with {}", types::name(&shared))))?;
        }
        let into = if self.into.is_empty() {
            vec!["variable".into(), "value".into()]
        } else {
            self.into.clone()
        };
        let kept: Vec<String> = frame
            .names()
            .into_iter()
            .filter(|name| !turned.contains(name))
            .collect();
        refuse_repeats(kept.iter().chain(&into).map(String::as_str))
            .map_err(|error| error.with_hint("name the new columns with --into"))?;
        let values = turned
            .iter()
            .map(|name| converted(ident(name), &shared, format!("{}: column `{name}`", context.name)))
            .collect();
        let [name_list, value_list] = ["names", "values"].map(working);
        let mut columns = idents(&kept);
        columns.push(make_array(turned.iter().map(lit).collect()).alias(&name_list));
        columns.push(make_array(values).alias(&value_list));
        let unnested = frame.select(columns)?.unnest_columns(&[&name_list, &value_list])?;
        unnested.with(into.into_iter().zip([ident(name_list), ident(value_list)]).collect())
    }
}
