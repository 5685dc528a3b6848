//! A function that a pipeline file defines in SQL.

use serde::{Deserialize, Serialize};

/// Its parameters and its body. A call is replaced by the body before planning.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SqlFunction {
    pub args: Vec<String>,
    pub expr: String,
}
