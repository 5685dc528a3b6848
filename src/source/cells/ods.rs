//! The size that an OpenDocument workbook's repeated rows and cells expand to.

use std::io::{BufReader, Cursor};

use quick_xml::events::{BytesStart, Event};

use crate::error::Result;
use crate::source::limits;

/// Refuses a workbook whose cells would pass the limit, before they are made. Any other file, or a damaged one, passes.
pub(super) fn check_repeats(file: &[u8]) -> Result<()> {
    let Ok(mut archive) = zip::ZipArchive::new(Cursor::new(file)) else {
        return Ok(());
    };
    let Ok(content) = archive.by_name("content.xml") else {
        return Ok(());
    };
    let mut reader = quick_xml::Reader::from_reader(BufReader::new(content));
    let mut buffer = Vec::new();
    let (mut rows, mut copies, mut expanded) = (1_u64, 0_u64, 0_u64);
    loop {
        buffer.clear();
        let bytes = match reader.read_event_into(&mut buffer) {
            Ok(Event::Start(tag) | Event::Empty(tag)) if is_named(&tag, "table:table-row") => {
                rows = repeats(&tag, "table:number-rows-repeated");
                0
            }
            Ok(Event::Start(tag) | Event::Empty(tag)) if is_named(&tag, "table:table-cell") => {
                copies = rows.saturating_mul(repeats(&tag, "table:number-columns-repeated"));
                let has_value = matches!(tag.try_get_attribute("office:value-type"), Ok(Some(_)));
                if has_value { limits::CELL_BYTES } else { 0 }
            }
            Ok(Event::End(tag)) if tag.name().0 == "table:table-cell" => {
                copies = 0;
                0
            }
            Ok(Event::Text(text)) => text.trim().len() as u64,
            Ok(Event::Eof) | Err(_) => return Ok(()),
            Ok(_) => 0,
        };
        expanded = expanded.saturating_add(copies.saturating_mul(bytes));
        limits::check_expansion(file.len() as u64, expanded)?;
    }
}

fn is_named(tag: &BytesStart, name: &str) -> bool {
    tag.name().0 == name
}

fn repeats(tag: &BytesStart, attribute: &str) -> u64 {
    let found = tag.try_get_attribute(attribute).ok().flatten();
    found.and_then(|found| found.value.parse().ok()).unwrap_or(1)
}
