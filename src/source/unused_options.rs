//! An option either has its effect or is refused: finds those that none of a load's sources has a use for.

use super::ReadOptions;
use super::context::ReadContext;
use super::findings::{Findings, ReaderKind};
use crate::error::{Error, Result};

/// Options that are for the same sources.
struct OptionGroup {
    /// Each option's flag, and whether it is given.
    flags: Vec<(&'static str, bool)>,
    readers: &'static [ReaderKind],
    /// What they are for, in words.
    purpose: &'static str,
}

fn groups(options: &ReadOptions) -> [OptionGroup; 6] {
    use ReaderKind::{DeclaredText, Json, Sheet, Text};
    let group = |purpose, readers, flags| OptionGroup {
        flags,
        readers,
        purpose,
    };
    let dialect = vec![
        ("--delimiter", options.delimiter.is_some()),
        ("--quote", options.quote.is_some()),
        ("--keep-empty-rows", options.keep_empty_rows),
        ("--widths", !options.widths.is_empty()),
    ];
    let layout = vec![
        ("--skip-rows", options.skip_rows.is_some()),
        ("--skip-footer", options.skip_footer.is_some()),
        ("--header", options.header),
        ("--no-header", options.no_header),
        ("--header-rows", options.header_rows.is_some()),
        ("--ragged", options.ragged),
    ];
    let spelling = vec![
        ("--decimal", options.decimal.is_some()),
        ("--thousands", options.thousands.is_some()),
        ("--date-format", !options.date_format.is_empty()),
        ("--day-first", options.day_first),
        ("--month-first", options.month_first),
    ];
    [
        group("delimited or fixed-width text", &[Text], dialect),
        group("delimited text and workbooks", &[Text, Sheet], layout),
        group(
            "delimited text and JSON",
            &[Text, Json],
            vec![("--encoding", options.encoding.is_some())],
        ),
        group(
            "workbooks",
            &[Sheet],
            vec![
                ("--sheet", options.sheet.is_some()),
                ("--range", options.range.is_some()),
            ],
        ),
        group(
            "JSON files",
            &[Json],
            vec![("--json-path", options.json_path.is_some())],
        ),
        group(
            "text, which in a typed source is a string column that --types names",
            &[Text, Sheet, Json, DeclaredText],
            spelling,
        ),
    ]
}

/// Refuses the first such option. A table with earlier loads may take files of several kinds in turn, so there it is
/// only a warning.
pub(super) fn check(source: &str, context: &ReadContext, findings: &mut Findings) -> Result<()> {
    for group in groups(&context.options) {
        let is_used = group.readers.iter().any(|reader| findings.readers.contains(reader));
        let Some((flag, _)) = group.flags.iter().find(|(_, is_given)| *is_given && !is_used) else {
            continue;
        };
        let problem = format!("{flag} is for {}, so it has no effect on {source}", group.purpose);
        if !context.adds_rows || context.remembered.columns.is_empty() {
            return Err(Error::usage(problem).with_hint("leave it out"));
        }
        findings.warn(problem);
    }
    Ok(())
}
