//! The dialects of SQL that a session can read.

use crate::options::choice;

choice! {
    /// How queries and expressions are read.
    pub enum SqlDialect {
        /// DataFusion's SQL, with names in any letter case
        Default,
        /// Spark SQL in ANSI mode, with Spark's values
        Spark,
    }
}
