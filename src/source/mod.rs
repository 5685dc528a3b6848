//! Sources. Each yields a lazy frame, and afterwards an account of how far it has read.

mod calendar;
mod candidates;
mod cells;
mod chunks;
mod context;
mod conversion;
mod database;
mod date_format;
mod decompress;
pub(crate) mod delta;
mod detection;
mod document_encoding;
mod encoding;
mod evidence;
pub(crate) mod file_source;
mod files;
mod findings;
mod format;
mod include;
mod interface;
mod json;
#[cfg_attr(not(feature = "kafka"), path = "kafka/absent.rs")]
mod kafka;
mod limits;
mod listing;
mod names;
mod naming;
mod number_style;
mod opened;
mod options;
mod reject_limit;
mod remembered;
mod reshape;
mod resolver;
mod sheet_range;
mod text_source;
mod typed;
mod typing;
mod unpack;
mod unused_options;

pub use self::calendar::Calendar;
pub(crate) use self::context::{Destination, Inference, ReadContext};
pub(crate) use self::delta::input_of;
pub(crate) use self::findings::TextHeader;
pub(crate) use self::listing::SourceListing;
pub(crate) use self::opened::{OpenedSources, ReadSummary};
pub use self::options::{InputFormat, OnResend, ReadOptions};
pub use self::reject_limit::RejectLimit;
pub(crate) use self::resolver::{PathResolver, Pins};
#[cfg(feature = "cluster")]
pub(crate) use self::text_source::TextPartition;
