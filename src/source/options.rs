//! How to read a source.

use arrow::datatypes::DataType;
use encoding_rs::Encoding;

use super::chunks::BadRowPolicy;
use super::include::FileFilter;
use super::reject_limit::{GivenRejectLimit, RejectLimit};
use super::sheet_range::SheetRange;
use super::stream::{RegistryUrl, StreamKind};
use super::web::{is_http, parse_headers};
use crate::error::{At, Error, Result};
use crate::exec::operators::retype::OnBadRow;
use crate::options::{Pair, choice, options};
use crate::storage::is_database;
use crate::text::number::NumberStyle;
use crate::text::zone::Zone;
use crate::text::{self, date};
use crate::types;

const MOST_HEADER_ROWS: usize = 50;

choice! {
    /// A kind of file.
    pub enum InputFormat {
        /// Delimited text
        #[value(alias = "tsv")]
        #[serde(alias = "tsv")]
        Csv,
        /// A JSON array, or one or more objects
        Json,
        /// One JSON object on each line
        #[value(alias = "ndjson")]
        #[serde(alias = "ndjson")]
        Jsonl,
        /// Apache Parquet
        Parquet,
        /// Arrow IPC, as a file or a stream
        #[value(alias = "ipc", alias = "feather")]
        #[serde(alias = "ipc", alias = "feather")]
        Arrow,
        /// A workbook: xlsx, xlsb, xls or ods
        #[value(alias = "xlsx", alias = "xls", alias = "ods")]
        #[serde(alias = "xlsx", alias = "xls", alias = "ods")]
        Excel,
        /// A Delta table
        Delta,
        /// The messages of a stream as they are, in the columns `key` and `value`
        Raw,
        /// An Avro container file, or with --schema-registry Avro messages
        Avro,
    }
}

choice! {
    /// What to do when a loaded file comes again with other content.
    pub enum OnResend {
        /// Load it as new, and keep its old rows
        Keep,
        /// Remove its old rows in the same commit
        Replace,
        /// Stop, and commit nothing
        Fail,
    }
}

options! {
    /// How to read a source. With nothing set, all is detected.
    pub struct ReadOptions {
        required {}
        optional {
            /// The kind of file, if neither its content nor its name says
            #[arg(help_heading = "What to read", value_name = "FORMAT")]
            input_format: Option<InputFormat>,
            /// In a folder or an archive, only the files that match (repeatable)
            #[arg(help_heading = "What to read", value_name = "GLOB")]
            include: Vec<String>,
            /// The sheet of a workbook, by name or by number from 1, or * for every sheet [default: the first]
            #[arg(help_heading = "What to read")]
            sheet: Option<String>,
            /// The cells of a sheet that hold the table, as B3:F200
            #[arg(help_heading = "What to read", value_name = "CELLS")]
            range: Option<String>,
            /// Where the records are in a JSON document, as data.items
            #[arg(help_heading = "What to read", value_name = "PATH")]
            json_path: Option<String>,
            /// Add a column of this name that holds each row's file or URL
            #[arg(help_heading = "What to read", value_name = "NAME")]
            source_column: Option<String>,
            /// Turn the fields of nested objects into columns named parent_field
            #[arg(help_heading = "What to read")]
            flatten: bool,
            /// Respell column names in snake_case
            #[arg(help_heading = "What to read")]
            clean_names: bool,
            /// Load again what was loaded before
            #[arg(help_heading = "What to read")]
            force: bool,
            /// What to do when a loaded file comes again with other content; replace needs --source-column [default: keep]
            #[arg(help_heading = "What to read", value_name = "ACTION")]
            on_resend: Option<OnResend>,
            /// One character, or tab, space or none
            #[arg(help_heading = "Delimited text", value_name = "CHAR")]
            delimiter: Option<String>,
            /// One character, or none
            #[arg(help_heading = "Delimited text", value_name = "CHAR")]
            quote: Option<String>,
            /// Such as utf-8, utf-16le, windows-1252, windows-1251, gbk or shift_jis
            #[arg(help_heading = "Delimited text")]
            encoding: Option<String>,
            /// Skip this many lines at the top
            #[arg(help_heading = "Delimited text", value_name = "N")]
            skip_rows: Option<usize>,
            /// Leave out this many rows at the end, such as totals
            #[arg(help_heading = "Delimited text", value_name = "N")]
            skip_footer: Option<usize>,
            /// This many rows make the column names, joined by a space
            #[arg(help_heading = "Delimited text", value_name = "N")]
            header_rows: Option<usize>,
            /// Pad a short row with nulls, and give the further cells of a long one columns of their own
            #[arg(help_heading = "Delimited text")]
            ragged: bool,
            /// Load a row whose fields are all empty as a row of nulls, rather than pass over it
            #[arg(help_heading = "Delimited text")]
            keep_empty_rows: bool,
            /// The text has columns of these fixed widths, in characters, as 8,10,5
            #[arg(help_heading = "Delimited text", value_delimiter = ',', value_name = "WIDTHS")]
            widths: Vec<usize>,
            /// The first row has the column names
            #[arg(help_heading = "Delimited text")]
            header: bool,
            /// The first row is data
            #[arg(help_heading = "Delimited text")]
            no_header: bool,
            /// The decimal mark: . or ,
            #[arg(help_heading = "Values", value_name = "CHAR")]
            decimal: Option<String>,
            /// The mark between thousands, or space or none
            #[arg(help_heading = "Values", value_name = "CHAR")]
            thousands: Option<String>,
            /// Types by their Delta names, as in fare=double,zip=string
            #[arg(help_heading = "Values", value_name = "COLUMN=TYPE")]
            types: Vec<Pair>,
            /// Read every column that --types does not name as text
            #[arg(help_heading = "Values")]
            all_text: bool,
            /// More spellings of null, which hold in columns of text too
            #[arg(help_heading = "Values", value_delimiter = ',', value_name = "MARKERS", allow_hyphen_values = true)]
            nulls: Vec<String>,
            /// The format of dates, as %d/%m/%Y or dd/MM/yyyy (repeatable)
            #[arg(help_heading = "Values", value_name = "FORMAT")]
            date_format: Vec<String>,
            /// 01/02/2024 is the first of February
            #[arg(help_heading = "Values")]
            day_first: bool,
            /// 01/02/2024 is the second of January
            #[arg(help_heading = "Values")]
            month_first: bool,
            /// The zone of times that name none, such as Europe/Paris or +05:30; they become instants
            #[arg(help_heading = "Values", value_name = "ZONE", allow_hyphen_values = true)]
            timezone: Option<String>,
            /// What to do with a row that cannot be read [default: fail; for a stream, quarantine]
            #[arg(help_heading = "Bad rows", value_name = "ACTION", value_parser = OnBadRow::parser_for_loads())]
            on_bad_row: Option<OnBadRow>,
            /// Fail after all if more rows than this would be quarantined: a count, or a share such as 5%
            #[arg(help_heading = "Bad rows", value_name = "N|SHARE")]
            max_rejects: Option<RejectLimit> as GivenRejectLimit,
            /// The table of a database, as name or schema.name
            #[arg(help_heading = "Servers", value_name = "NAME")]
            source_table: Option<String>,
            /// A SELECT for the database to run
            #[arg(help_heading = "Servers", value_name = "SQL")]
            query: Option<String>,
            /// Load only what is new by this column, which must never go down
            #[arg(help_heading = "Servers", value_name = "COLUMN")]
            cursor: Option<String>,
            /// For a source that the table has no cursor for: the id of a cursor to go on from, or start
            #[arg(help_heading = "Servers", value_name = "ID|start")]
            cursor_from: Option<String>,
            /// With --mode upsert, read again from this far before the cursor, to catch late rows
            #[arg(help_heading = "Servers", value_name = "DURATION|N")]
            lookback: Option<String>,
            /// A header for the web server, which is never recorded or sent to another (repeatable)
            #[arg(help_heading = "Servers", value_name = "'NAME: VALUE'")]
            http_header: Vec<String>,
            /// Read every page of a web API: by its Link header, or by the URL at this path in its JSON
            #[arg(help_heading = "Servers", value_name = "link|PATH")]
            next_page: Option<String>,
            /// A setting of librdkafka, such as security.protocol=SASL_SSL (repeatable)
            #[arg(help_heading = "Servers", value_name = "KEY=VALUE")]
            kafka_option: Vec<String>,
            /// Add each message's key, time and place in its stream, in columns such as _key, _timestamp and _offset
            #[arg(help_heading = "Servers")]
            kafka_metadata: bool,
            /// The registry that has the schemas of Avro messages; a login in its URL is never recorded
            #[arg(help_heading = "Servers", value_name = "URL")]
            schema_registry: Option<String>,
            /// Go on although the stream has deleted messages that were never loaded
            #[arg(help_heading = "Servers")]
            skip_deleted: bool,
            /// Keep running, and load what arrives
            #[arg(help_heading = "Servers")]
            follow: bool,
            /// With --follow, how often to look [default: 10s]
            #[arg(help_heading = "Servers", value_name = "DURATION")]
            trigger: Option<String>,
            /// Give up on a server that is silent for this long [default: 30s]
            #[arg(help_heading = "Servers", value_name = "DURATION")]
            timeout: Option<String>,
        }
    }
}

/// Reads an option that is one ASCII character, or none.
pub(super) fn character(option: &str, text: &str) -> Result<Option<u8>> {
    Ok(Some(match text {
        "" | "none" => return Ok(None),
        "tab" | "\\t" => b'\t',
        "space" => b' ',
        "comma" => b',',
        "semicolon" => b';',
        "pipe" => b'|',
        _ if text.len() == 1 && !text.contains(['\r', '\n']) => text.as_bytes()[0],
        _ => {
            return Err(Error::usage(format!(
                "--{option} takes one ASCII character, or tab, space or none, not `{text}`"
            )));
        }
    }))
}

/// Each mistake is whether it was made, and what to say then.
fn refuse_first(mistakes: &[(bool, &str)]) -> Result<()> {
    let first = mistakes.iter().find(|(is_made, _)| *is_made);
    first.map_or(Ok(()), |(_, why)| Err(Error::usage(*why)))
}

impl ReadOptions {
    /// Finds every mistake that can be found without reading.
    pub(crate) fn check(&self) -> Result<()> {
        let has_widths = !self.widths.is_empty();
        let contradictions = [
            (self.header && self.no_header, "--header and --no-header"),
            (
                self.no_header && self.header_rows.is_some_and(|rows| rows > 0),
                "--header-rows and --no-header",
            ),
            (
                self.header && self.header_rows == Some(0),
                "--header and --header-rows 0",
            ),
            (self.day_first && self.month_first, "--day-first and --month-first"),
            (has_widths && self.delimiter.is_some(), "--widths and --delimiter"),
            (has_widths && self.quote.is_some(), "--widths and --quote"),
        ];
        if let Some((_, names)) = contradictions.iter().find(|(both, _)| *both) {
            return Err(Error::usage(format!("{names} contradict each other")));
        }
        if self.widths.contains(&0) {
            return Err(Error::usage("each of the --widths is at least 1"));
        }
        if self.header_rows.is_some_and(|rows| rows > MOST_HEADER_ROWS) {
            return Err(Error::usage(format!("--header-rows is at most {MOST_HEADER_ROWS}"))
                .with_hint("--skip-rows passes over lines"));
        }
        if self.source_column.as_ref().is_some_and(|name| name.trim().is_empty()) {
            return Err(Error::usage("--source-column needs a name"));
        }
        if self.on_resend == Some(OnResend::Replace) && self.source_column.is_none() {
            return Err(Error::usage("--on-resend replace needs --source-column"));
        }
        if self.on_bad_row == Some(OnBadRow::Null) {
            return Err(Error::usage("a load can only fail on a bad row, or quarantine it")
                .with_hint("name the values that mean null with --nulls"));
        }
        let delimiter = character("delimiter", self.delimiter.as_deref().unwrap_or(""))?;
        let quote = character("quote", self.quote.as_deref().unwrap_or(""))?;
        if delimiter.is_some() && delimiter == quote {
            return Err(Error::usage("the delimiter and the quote must differ"));
        }
        for format in &self.date_format {
            date::DateFormat::new(format)?;
        }
        self.check_web()?;
        self.schema_registry.as_deref().map(RegistryUrl::parse).transpose()?;
        self.zone()?;
        self.range.as_deref().map(SheetRange::parse).transpose()?;
        FileFilter::new(&self.include)?;
        self.timeout_duration()?;
        self.interval()?;
        self.declared_types()?;
        self.declared_encoding()?;
        self.number_styles().map(drop)
    }

    fn check_web(&self) -> Result<()> {
        parse_headers(&self.http_header)?;
        let Some(path) = &self.next_page else { return Ok(()) };
        if path.trim().is_empty() {
            return Err(Error::usage("--next-page takes link, or a path such as links.next"));
        }
        let for_files = [
            (self.on_resend.is_some(), "--on-resend"),
            (self.skip_rows.is_some(), "--skip-rows"),
            (self.skip_footer.is_some(), "--skip-footer"),
            (self.header_rows.is_some_and(|rows| rows > 1), "--header-rows"),
        ];
        match for_files.iter().find(|(is_given, _)| *is_given) {
            Some((_, flag)) => Err(Error::usage(format!(
                "{flag} is for files, and does not go with --next-page"
            ))),
            None => Ok(()),
        }
    }

    /// Refuses options that these sources have no use for, or cannot do without.
    pub(crate) fn check_sources(&self, sources: &[String]) -> Result<()> {
        let database = sources.iter().any(|source| is_database(source));
        let web = sources.iter().any(|source| is_http(source));
        let registry = self.schema_registry.is_some();
        let mistakes = [
            (
                database && self.source_table.is_some() == self.query.is_some(),
                "a database takes either --source-table or --query",
            ),
            (
                !database && (self.source_table.is_some() || self.query.is_some() || self.cursor.is_some()),
                "--source-table, --query and --cursor are for a postgres://, mysql:// or sqlite: source",
            ),
            (
                self.lookback.is_some() && self.cursor.is_none(),
                "--lookback needs --cursor",
            ),
            (
                self.cursor_from.is_some() && self.cursor.is_none(),
                "--cursor-from needs --cursor",
            ),
            (
                !web && ((!self.http_header.is_empty() && !registry) || self.next_page.is_some()),
                "--http-header and --next-page are for an http:// or https:// source",
            ),
            (
                web && registry && !self.http_header.is_empty(),
                "--http-header would go both to the web server and to the --schema-registry",
            ),
            (
                self.follow && (self.force || sources.iter().any(|source| source == "-")),
                "--follow goes neither with --force nor with standard input",
            ),
            (self.trigger.is_some() && !self.follow, "--trigger needs --follow"),
        ];
        refuse_first(&mistakes)?;
        self.check_streams(sources)
    }

    /// Refuses a registry for a query that names no stream, in its text or in its `tables`.
    pub(crate) fn check_query(&self, sql: &str, tables: &[(String, String)]) -> Result<()> {
        let mut texts = tables.iter().map(|(_, reference)| reference.as_str()).chain([sql]);
        refuse_first(&[(
            self.schema_registry.is_some() && !texts.any(StreamKind::is_mentioned_in),
            "--schema-registry is for a kafka:// or kinesis:// source",
        )])
    }

    fn check_streams(&self, sources: &[String]) -> Result<()> {
        use InputFormat::{Avro, Json, Jsonl, Raw};
        use StreamKind::{Kafka, PubSub};
        let streams: Vec<StreamKind> = sources.iter().filter_map(|source| StreamKind::of(source)).collect();
        let kafka = streams.contains(&Kafka);
        let registry = self.schema_registry.is_some();
        // A topic has always let the options for files pass.
        let is_strict = !kafka && streams.len() == sources.len();
        refuse_first(&[
            (
                !kafka && !self.kafka_option.is_empty(),
                "--kafka-option is for a kafka:// source",
            ),
            (
                self.kafka_option.iter().any(|option| !option.contains('=')),
                "--kafka-option takes key=value",
            ),
            (
                streams.is_empty() && (self.kafka_metadata || registry),
                "--kafka-metadata and --schema-registry are for a kafka://, kinesis:// or pubsub:// source",
            ),
            (
                self.skip_deleted && streams.iter().all(|kind| *kind == PubSub),
                "--skip-deleted is for a kafka:// or kinesis:// source",
            ),
            (
                !streams.is_empty() && self.input_format == Some(Avro) && !registry,
                "Avro messages need --schema-registry URL",
            ),
            (
                registry && self.input_format.is_some_and(|format| format != Avro),
                "--schema-registry is for --input-format avro",
            ),
            (
                is_strict && !matches!(self.input_format, None | Some(Json | Jsonl | Avro | Raw)),
                "the --input-format of a stream is json, avro or raw",
            ),
            (
                is_strict && (!self.include.is_empty() || self.on_resend.is_some()),
                "--include and --on-resend are for files",
            ),
        ])
    }

    /// How often to look for more, when following.
    pub(crate) fn interval(&self) -> Result<std::time::Duration> {
        Ok(std::time::Duration::from_micros(
            text::micros(self.trigger.as_deref().unwrap_or("10s"))?.unsigned_abs(),
        ))
    }

    /// The options that bear on the rows. Those that only say how to reach a server may hold secrets.
    pub(crate) fn without_secrets(&self) -> Self {
        let registry = self.schema_registry.as_deref().map(RegistryUrl::parse);
        Self {
            schema_registry: registry.and_then(Result::ok).map(|url| url.shown),
            http_header: Vec::new(),
            kafka_option: Vec::new(),
            timeout: None,
            follow: false,
            trigger: None,
            ..self.clone()
        }
    }

    /// Whether a table that is read with them keeps its columns' names.
    pub(crate) fn keeps_columns(&self) -> bool {
        !self.clean_names && !self.flatten && self.source_column.is_none()
    }

    pub(crate) fn bad_row_policy(&self) -> BadRowPolicy {
        // Avro messages meet the table's types only as rows, and a stream quarantines what does not fit those.
        let usual = self.schema_registry.as_ref().map(|_| OnBadRow::Quarantine);
        BadRowPolicy {
            quarantine: self.on_bad_row.or(usual) == Some(OnBadRow::Quarantine),
            most: self.max_rejects,
        }
    }

    pub(super) fn zone(&self) -> Result<Option<Zone>> {
        self.timezone.as_deref().map(Zone::parse).transpose()
    }

    /// The quote of delimited text, where it is not detected.
    pub(super) fn quote_character(&self) -> Result<Option<u8>> {
        character("quote", self.quote.as_deref().unwrap_or("\""))
    }

    /// Whether they say that the first row is data.
    pub(super) fn lacks_header(&self) -> bool {
        self.no_header || self.header_rows == Some(0)
    }

    /// Whether they say how text writes numbers.
    pub(super) fn spells_numbers(&self) -> bool {
        self.decimal.is_some() || self.thousands.is_some()
    }

    /// Whether they say how text writes dates.
    pub(super) fn spells_dates(&self) -> bool {
        !self.date_format.is_empty() || self.day_first || self.month_first
    }

    pub(super) fn timeout_duration(&self) -> Result<std::time::Duration> {
        text::duration(self.timeout.as_deref().unwrap_or("30s"))
    }

    pub(super) fn declared_types(&self) -> Result<Vec<(String, DataType)>> {
        Pair::split(&self.types, "types")?
            .into_iter()
            .map(|(column, name)| Ok((column, types::parse(&name).at("--types")?)))
            .collect()
    }

    pub(super) fn declared_encoding(&self) -> Result<Option<&'static Encoding>> {
        let known = [
            "utf-8",
            "utf-16le",
            "utf-16be",
            "windows-1252",
            "iso-8859-2",
            "windows-1251",
            "koi8-r",
            "gbk",
            "big5",
            "shift_jis",
            "euc-jp",
            "euc-kr",
        ];
        let find = |label: &String| {
            let spellings = [
                label.clone(),
                label.replace(['-', '_'], ""),
                label.replace('_', "-"),
                label
                    .to_lowercase()
                    .replace("-sig", "")
                    .replace("cp932", "shift_jis")
                    .replace("cp936", "gbk"),
            ];
            spellings
                .iter()
                .find_map(|label| Encoding::for_label_no_replacement(label.as_bytes()))
                .ok_or_else(|| Error::unknown("encoding", label, known))
        };
        self.encoding.as_ref().map(find).transpose()
    }

    /// The styles of number that the options leave open, plainest first.
    pub(super) fn number_styles(&self) -> Result<Vec<NumberStyle>> {
        let mark = |option, text: &Option<String>| {
            text.as_deref()
                .map(|text| character(option, text).map(|mark| mark.map(char::from)))
                .transpose()
        };
        let decimal = mark("decimal", &self.decimal)?;
        let thousands = mark("thousands", &self.thousands)?;
        let styles = match thousands {
            Some(thousands) => vec![
                NumberStyle {
                    decimal: '.',
                    thousands,
                },
                NumberStyle {
                    decimal: ',',
                    thousands,
                },
            ],
            None => NumberStyle::KNOWN.to_vec(),
        };
        let allowed = |style: &NumberStyle| {
            decimal.is_none_or(|decimal| decimal == Some(style.decimal)) && Some(style.decimal) != style.thousands
        };
        let styles: Vec<NumberStyle> = styles.into_iter().filter(allowed).collect();
        if styles.is_empty() {
            Err(Error::usage("--decimal is . or , and differs from --thousands"))
        } else {
            Ok(styles)
        }
    }
}
