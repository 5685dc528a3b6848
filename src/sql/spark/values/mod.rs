//! Single values, and how Spark converts, formats and matches them.

pub(crate) mod cast;
pub(crate) mod columns;
pub(crate) mod date_pattern;
pub(crate) mod json;
pub(crate) mod patterns;
pub(crate) mod scalar;
pub(crate) mod text;
pub(crate) mod time;
