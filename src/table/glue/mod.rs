//! Tables under their names in AWS Glue's catalog.

mod definition;
mod lookup;
mod register;

pub(crate) use self::lookup::list_glue_tables;
pub(super) use self::lookup::{locate_glue_target, locate_in_glue};
pub(super) use self::register::{REGISTRATIONS, follow_schema, register_for_branch};
