//! What stands in for Kafka in a build without it.

use std::sync::Arc;

use futures::future::BoxFuture;

use super::context::ReadContext;
use super::findings::Findings;
use super::interface::{NewRows, Source};
use super::stream::StreamKind;
use crate::error::{Error, Result};

pub(super) fn source(url: &str) -> Option<Box<dyn Source>> {
    StreamKind::Kafka.is_kind_of(url).then(|| Box::new(MissingKafka) as _)
}

struct MissingKafka;

impl Source for MissingKafka {
    fn read_new<'a>(&'a self, _: &'a Arc<ReadContext>, _: &'a mut Findings) -> BoxFuture<'a, Result<Option<NewRows>>> {
        Box::pin(async move { Err(Error::missing_feature("kafka")) })
    }
}
