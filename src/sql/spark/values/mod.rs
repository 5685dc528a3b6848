//! Single values, and how Spark converts, formats and matches them.

pub(crate) mod cast;
pub(crate) mod columns;
mod date_fields;
pub(crate) mod date_pattern;
pub(crate) mod format_options;
pub(crate) mod intervals;
pub(crate) mod json;
pub(crate) mod json_syntax;
pub(crate) mod patterns;
mod regex_syntax;
pub(crate) mod scalar;
pub(crate) mod text;
pub(crate) mod time;
