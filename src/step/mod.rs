//! Steps: each maps a table's rows to new rows. The same struct is a step's flags, its keys in a pipeline file and its builder.
//!
//! ```
//! use limno::step::{Fill, FillMethod};
//!
//! // limno apply TABLE fill --columns pressure --method linear --order-by time
//! let fill = Fill::new().columns(["pressure"]).method(FillMethod::Linear).order_by(["time"]);
//! ```

mod aggregate;
mod as_of_join;
mod cast;
mod context;
mod date_parts;
mod decompose;
mod dedupe;
mod delete;
mod derive;
mod difference;
mod drop;
mod drop_nulls;
mod explode;
mod fill;
mod filter;
mod fit;
mod join;
mod outliers;
mod parse_dates;
mod pivot;
mod rename;
mod replace;
mod resample;
mod rolling;
mod sample;
mod scale;
mod scope;
mod select;
pub(crate) mod series;
mod sort;
mod split;
mod sql;
mod summary;
mod top;
mod union;
mod unpivot;
mod update;
mod window;

use datafusion::prelude::{DataFrame, Expr};
use futures::FutureExt;
use serde_json::Value;

pub(crate) use self::context::{PlannedStep, StepContext};
pub(crate) use self::scope::RowScope;
pub(crate) use self::summary::summary_of;
use crate::error::{Error, Result};
use crate::exec::Session;
use crate::options::schema::KeyDefinition;
use crate::options::{KeyError, Keys, Options, require_key};

pub(crate) trait Transform {
    /// Finds the mistakes that need no data.
    fn check(&self) -> Result<()> {
        Ok(())
    }

    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame>;

    /// A condition that holds for every row that it changes or removes, if it looks at one row at a time and keeps
    /// the schema. Files without such a row are then left alone.
    fn touches(&self, _frame: &DataFrame, _session: &Session) -> Result<Option<Expr>> {
        Ok(None)
    }

    /// Whether it removes every row for which [`Self::touches`] holds.
    fn removes_touched_rows(&self) -> bool {
        false
    }

    /// The keys of a file or a commit, with those added that the step's builder requires and these may leave out.
    fn completed_keys(keys: &Keys) -> Keys {
        keys.clone()
    }

    /// Whether the columns that it gives depend on the rows that it gets.
    fn shapes_by_data(&self) -> bool {
        false
    }
}

/// A step's keys. One that the step can complete from the others is not required.
fn definitions_of<S: Options + Transform>() -> Vec<KeyDefinition> {
    let mut definitions = S::definitions();
    for definition in &mut definitions {
        let others = S::known_keys().into_iter().filter(|key| *key != definition.key);
        let others: Keys = others.map(|key| (key, Value::Null)).collect();
        definition.is_required &= !S::completed_keys(&others).contains_key(&definition.key);
    }
    definitions
}

macro_rules! steps {
    ($($name:literal $module:ident::{$step:ident $(, $also:ident)*} $operation:literal $example:literal,)*) => {
        $(pub use self::$module::{$step $(, $also)*};)*

        /// Any step.
        #[derive(Debug, Clone, clap::Subcommand)]
        #[non_exhaustive]
        pub enum Step {
            $(
                #[allow(missing_docs, reason = "the step's own struct says what it does, and the command line's help takes that")]
                #[command(name = $name, before_help = concat!("Example:\n  limno apply lake/trips ", $name, " ", $example))]
                $step($step),
            )*
        }

        $(impl From<$step> for Step {
            fn from(step: $step) -> Self {
                Self::$step(step)
            }
        })*

        impl Transform for Step {
            fn check(&self) -> Result<()> {
                match self { $(Self::$step(step) => step.check(),)* }
            }

            async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
                match self { $(Self::$step(step) => step.apply(frame, context).boxed(),)* }.await
            }

            fn touches(&self, frame: &DataFrame, session: &Session) -> Result<Option<Expr>> {
                match self { $(Self::$step(step) => step.touches(frame, session),)* }
            }

            fn removes_touched_rows(&self) -> bool {
                match self { $(Self::$step(step) => step.removes_touched_rows(),)* }
            }

            fn shapes_by_data(&self) -> bool {
                match self { $(Self::$step(step) => step.shapes_by_data(),)* }
            }
        }

        impl Step {
            pub(crate) fn name(&self) -> &'static str {
                match self { $(Self::$step(_) => $name,)* }
            }

            /// Delta's name for a commit that has only this step.
            pub(crate) fn operation(&self) -> &'static str {
                match self { $(Self::$step(_) => $operation,)* }
            }

            /// The name and the keys of every step.
            pub(crate) fn definitions() -> Vec<(&'static str, Vec<KeyDefinition>)> {
                vec![$(($name, definitions_of::<$step>()),)*]
            }

            pub(crate) fn to_keys(&self) -> Keys {
                let options = match self { $(Self::$step(step) => step.to_keys(),)* };
                [("do".to_string(), Value::from(self.name()))].into_iter().chain(options).collect()
            }

            pub(crate) fn from_keys(keys: &Keys) -> Result<Self, KeyError> {
                match require_key::<String>(keys, "do")?.as_str() {
                    $($name => $step::from_keys(&$step::completed_keys(keys), &["do".into(), "message".into()]).map(Self::$step),)*
                    other => Err(KeyError { key: "do".into(), error: Error::unknown("step", other, [$($name),*]) }),
                }
            }
        }
    };
}

steps! {
    "filter" filter::{Filter} "DELETE" "--where \"fare BETWEEN 3.25 AND 180\"",
    "delete" delete::{Delete} "DELETE" "--where \"fare < 0\"",
    "select" select::{Select} "WRITE" "--columns id,fare",
    "drop" drop::{DropColumns} "WRITE" "--columns notes",
    "rename" rename::{Rename} "WRITE" "--map fare=amount",
    "derive" derive::{Derive} "WRITE" "--name total --expr \"fare + tip\"",
    "update" update::{Update} "UPDATE" "--set tip=0 --where \"tip < 0\"",
    "cast" cast::{Cast} "WRITE" "--types fare=double --on-bad-row quarantine",
    "parse-dates" parse_dates::{ParseDates} "WRITE" "--columns day --formats %d/%m/%Y --formats %Y-%m-%d",
    "date-parts" date_parts::{DateParts, DatePart} "WRITE" "--column pickup --parts year,month,weekday",
    "replace" replace::{Replace} "UPDATE" "--columns city --map \"NYC=New York\"",
    "split" split::{Split} "WRITE" "--column driver --separator \" \" --into first,last",
    "drop-nulls" drop_nulls::{DropNulls, Missing} "DELETE" "--columns fare,pickup",
    "fill" fill::{Fill, FillMethod} "UPDATE" "--columns fare --method linear --order-by pickup",
    "dedupe" dedupe::{Dedupe, Keep} "DELETE" "--keys id --keep last --order-by pickup",
    "outliers" outliers::{Outliers, OutlierAction, OutlierMethod} "WRITE" "--columns fare --method iqr --action clip",
    "scale" scale::{Scale, ScaleMethod} "WRITE" "--columns fare --method zscore --into fare_z",
    "resample" resample::{Resample} "WRITE" "--time pickup --every 1h --agg \"trips=count(*)\"",
    "difference" difference::{Difference} "WRITE" "--columns fare --order-by pickup --into change",
    "rolling" rolling::{Rolling, RollingStat} "WRITE" "--columns fare --stat mean --window 1h --order-by pickup --into usual",
    "decompose" decompose::{Decompose, DecomposeMethod} "WRITE" "--column fare --period 24 --order-by pickup",
    "join" join::{Join, JoinKind, AsOfDirection} "WRITE" "--with zones.csv --on zone=id --how left",
    "union" union::{Union} "WRITE" "--with lake/old_trips",
    "aggregate" aggregate::{Aggregate} "WRITE" "--group-by city --agg \"takings=sum(fare)\"",
    "pivot" pivot::{Pivot} "WRITE" "--group-by city --on payment --agg \"sum(fare)\" --fill 0",
    "unpivot" unpivot::{Unpivot} "WRITE" "--columns fare,tip",
    "explode" explode::{Explode} "WRITE" "--column stops --keep-empty",
    "sort" sort::{Sort} "WRITE" "--order-by city,pickup",
    "top" top::{Top} "DELETE" "--n 3 --order-by \"fare desc\" --group-by city",
    "sample" sample::{Sample} "WRITE" "--keys id --fraction 0.1 --seed 7",
    "sql" sql::{Sql} "WRITE" "--query \"SELECT city, avg(fare) AS fare FROM this GROUP BY city\"",
}
