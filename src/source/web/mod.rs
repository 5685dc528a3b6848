//! Sources behind `http://` and `https://` URLs: the requests, and web APIs that answer in pages.

mod client;
mod content_encoding;
mod headers;
mod loaded_records;
mod next_page;
mod page_records;
mod paged_source;
mod pages;
mod retry_after;
mod url_identity;

pub(super) use self::client::{Download, WebClient};
pub(super) use self::headers::parse_headers;
pub(super) use self::paged_source::PagedSource;
pub(super) use self::url_identity::{UrlIdentity, is_http};
