//! What stands in for the cluster in a build without it.

use crate::error::{Error, Result};
use crate::exec::Session;

pub(crate) async fn connect(_: &Session, _: &str, _: impl Fn(&str)) -> Result<Session> {
    Err(Error::missing_feature("cluster"))
}

pub(crate) async fn scheduler(_: &Session, _: &str, _: Option<&str>, _: impl Fn(&str, &str)) -> Result<()> {
    Err(Error::missing_feature("cluster"))
}

pub(crate) async fn executor(_: &Session, _: &str, _: &str, _: Option<&str>, _: impl Fn(&str, &str)) -> Result<()> {
    Err(Error::missing_feature("cluster"))
}
