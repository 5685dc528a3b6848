//! Data quality: rules, the gates that they make in a write, and profiles.

mod aggregates;
mod bisect;
mod context;
mod distribution;
mod drift;
mod evaluate;
mod evaluation;
mod expectations;
mod finding;
mod flags;
mod histogram;
mod intervals;
mod profile;
mod relations;
mod rule;
mod rules_file;
mod suggest;
mod values;

pub(crate) use self::bisect::{Bisection, check, first_failure};
pub(crate) use self::distribution::position;
pub(crate) use self::evaluate::RuleEvaluator;
pub use self::profile::{Bin, ColumnProfile, Frequency, Profile};
pub use self::rule::{Checksum, Rule, ValidAt};
pub use self::rules_file::Rules;
pub(crate) use self::rules_file::rules_schema;
pub(crate) use self::suggest::suggest;
