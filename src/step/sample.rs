//! The step `sample`.

use arrow::datatypes::DataType;
use datafusion::prelude::{DataFrame, cast, lit};

use super::{StepContext, Transform};
use crate::error::{Error, Result};
use crate::exec::columns::Columns;
use crate::exec::expr::idents;
use crate::exec::functions::InternalFunction;
use crate::options::options;

options! {
    /// Keep a share of the rows, or number them into buckets, by a fixed hash of their keys
    pub struct Sample {
        required {}
        optional {
            /// The columns to hash [default: all]
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            keys: Vec<String>,
            /// Another seed gives another sample [default: 0]
            seed: Option<u64>,
            /// The share to keep, from 0 to 1
            fraction: Option<f64>,
            /// Instead, give each row a bucket from 0 to N-1
            #[arg(value_name = "N")]
            buckets: Option<u32>,
            /// The column for the bucket [default: bucket]
            #[arg(value_name = "NAME")]
            into: Option<String>,
        }
    }
}

impl Transform for Sample {
    fn check(&self) -> Result<()> {
        match (self.fraction, self.buckets, &self.into) {
            (Some(0.0..=1.0), None, None) | (None, Some(1..), _) => Ok(()),
            _ => Err(Error::usage(
                "it takes either a --fraction from 0 to 1, or at least one of --buckets with --into",
            )),
        }
    }

    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        let hash = InternalFunction::KeyHash(self.seed.unwrap_or(0)).call(idents(&frame.resolve_or_all(&self.keys)?));
        match (self.fraction, self.buckets) {
            (Some(fraction), _) if fraction < 1.0 => {
                Ok(frame.filter(hash.lt(lit((fraction * 2_f64.powi(64)) as u64)))?)
            }
            (_, Some(buckets)) => {
                let name = self.into.clone().unwrap_or("bucket".into());
                let bucket = cast(hash % lit(u64::from(buckets)), DataType::Int64);
                context.rewrite(frame, vec![(name, bucket)])
            }
            _ => Ok(frame),
        }
    }
}
