//! What stands in for Kafka in a build without it.

use std::sync::Arc;

use async_trait::async_trait;

use super::context::ReadContext;
use super::findings::Findings;
use super::interface::{NewRows, Source};
use crate::error::{Error, Result};

pub(super) fn source(url: &str) -> Option<Box<dyn Source>> {
    url.starts_with("kafka://").then(|| Box::new(MissingKafka) as _)
}

struct MissingKafka;

#[async_trait]
impl Source for MissingKafka {
    async fn read_new(&self, _: &Arc<ReadContext>, _: &mut Findings) -> Result<Option<NewRows>> {
        Err(Error::missing_feature("kafka"))
    }
}
