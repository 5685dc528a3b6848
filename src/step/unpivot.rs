//! The step `unpivot`.

use arrow::datatypes::DataType;
use datafusion::functions_nested::expr_fn::make_array;
use datafusion::prelude::{DataFrame, ident, lit};

use super::context::wrong_type;
use super::{StepContext, Transform};
use crate::error::{Error, Result};
use crate::exec::columns::Columns;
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
        let lists = [working("names"), working("values")];
        let frame = frame
            .with(
                lists
                    .iter()
                    .cloned()
                    .zip([make_array(turned.iter().map(lit).collect()), make_array(values)])
                    .collect(),
            )?
            .only(&[&kept[..], &lists].concat())?;
        frame
            .unnest_columns(&[&lists[0], &lists[1]])?
            .with(into.into_iter().zip(lists.map(ident)).collect())
    }
}
