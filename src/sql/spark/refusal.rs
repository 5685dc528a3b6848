//! The error for what Spark can do and the dialect cannot.

use std::fmt::Display;

use crate::error::Error;

pub(crate) fn unsupported(what: impl Display) -> Error {
    Error::usage(format!("the Spark dialect does not support {what}"))
}
