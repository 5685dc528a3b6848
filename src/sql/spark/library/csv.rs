//! Functions of one line of CSV.

use arrow::datatypes::DataType;

use super::function::{RowArguments, SparkFunction, ok, strict};
use crate::error::{Error, Result};
use crate::sql::spark::refusal::unsupported;
use crate::sql::spark::values::cast::{cast_value, is_time, or_null};
use crate::sql::spark::values::format_options::FormatOptions;
use crate::sql::spark::values::scalar::{Scalar, item_type};
use crate::sql::spark::values::time::{parse_date, parse_time};
use crate::text::excerpt;
use crate::types;

pub(super) static FUNCTIONS: &[SparkFunction] = &[
    strict("#from_csv(string, map<string,string>?) any", read_line),
    strict("to_csv(any, map<string,string>?) string", write_line),
    strict("schema_of_csv(string, map<string,string>?) string", schema_of),
];

struct CsvLineFormat<'a> {
    options: FormatOptions<'a>,
    separator: &'a str,
    quote: char,
    escape: char,
    null: &'a str,
}

impl<'a> CsvLineFormat<'a> {
    /// `own` lists the options that only this function honours.
    fn new(row: &RowArguments<'a>, own: &str) -> Result<Self> {
        let known =
            format!("sep delimiter quote escape nullValue ignoreLeadingWhiteSpace ignoreTrailingWhiteSpace {own}");
        let options = FormatOptions::new(row.list(1), &known)?;
        let letter = |name: &str, default: char| match options.get(name) {
            Some(text) => text
                .parse()
                .map_err(|_| unsupported(format_args!("`{text}` as the option `{name}`"))),
            None => Ok(default),
        };
        let separator = match options.get("sep").or(options.get("delimiter")).unwrap_or(",") {
            "\\t" => "\t",
            odd if odd.is_empty() || odd.contains('\\') => {
                return Err(unsupported(format_args!("`{odd}` as a separator")));
            }
            plain => plain,
        };
        Ok(Self {
            options,
            separator,
            quote: letter("quote", '"')?,
            escape: letter("escape", '\\')?,
            null: options.get("nullValue").unwrap_or(""),
        })
    }

    /// The text without the white space that the options drop, or that `default` does.
    fn trim<'t>(&self, mut text: &'t str, default: bool) -> Result<&'t str> {
        if self.options.flag("ignoreLeadingWhiteSpace", default)? {
            text = text.trim_start_matches(|letter| letter <= ' ');
        }
        if self.options.flag("ignoreTrailingWhiteSpace", default)? {
            text = text.trim_end_matches(|letter| letter <= ' ');
        }
        Ok(text)
    }

    /// A field that is empty and has no quotes is none.
    fn fields(&self, line: &str) -> Result<Vec<Option<String>>> {
        let unclear = || unsupported(format_args!("the quotes or line breaks of the CSV `{}`", excerpt(line)));
        let skips_spaces = self.options.flag("ignoreLeadingWhiteSpace", false)? && !self.separator.starts_with(' ');
        let mut fields = Vec::new();
        let mut rest = line;
        loop {
            rest = rest.trim_start_matches(|letter| skips_spaces && letter == ' ');
            if let Some(quoted) = rest.strip_prefix(self.quote) {
                let field;
                (field, rest) = self.quoted_field(quoted).ok_or_else(unclear)?;
                fields.push(Some(field));
            } else {
                let field;
                (field, rest) = rest.split_at(rest.find(self.separator).unwrap_or(rest.len()));
                let field = Some(field)
                    .filter(|field| !field.contains(['\n', '\r']))
                    .ok_or_else(unclear)?;
                fields.push(Some(self.trim(field, false)?.to_string()).filter(|field| !field.is_empty()));
            }
            if rest.is_empty() {
                return Ok(fields);
            }
            rest = rest.strip_prefix(self.separator).ok_or_else(unclear)?;
        }
    }

    /// What comes before the closing quote, and what comes after it.
    fn quoted_field<'t>(&self, text: &'t str) -> Option<(String, &'t str)> {
        let mut field = String::new();
        let mut letters = text.chars();
        loop {
            match letters.next()? {
                letter if letter == self.escape && letters.as_str().starts_with([self.quote, self.escape]) => {
                    field.extend(letters.next());
                }
                letter if letter == self.quote => return Some((field, letters.as_str())),
                letter => field.push(letter),
            }
        }
    }

    /// Null if the text does not fit the type.
    fn value(&self, text: &str, to: &DataType) -> Result<Scalar> {
        let cast = |text: &str| or_null(cast_value(&text.into(), &DataType::Utf8, to));
        match to {
            DataType::Boolean => ok(text.to_lowercase().parse::<bool>().ok()),
            _ if is_time(to) => self.options.read_time(text, to),
            DataType::Utf8 | DataType::Binary | DataType::Float32 | DataType::Float64 => cast(text),
            _ if !to.is_numeric() => Err(unsupported(format_args!("{} in CSV", types::name(to)))),
            _ if text.trim() != text => Ok(Scalar::Null),
            DataType::Decimal128(..) => cast(&text.replace(',', "")),
            _ => cast(text),
        }
    }

    fn written(&self, text: &str, is_first: bool) -> Result<String> {
        let text = self.trim(text, true)?;
        let is_plain = !text.is_empty() && !text.contains(self.separator) && !text.contains([self.quote, '\n', '\r']);
        if is_plain && !(is_first && text.starts_with('#')) && !self.options.flag("quoteAll", false)? {
            return Ok(text.into());
        }
        let mut quoted = String::from(self.quote);
        for letter in text.chars() {
            quoted.extend([self.quote, self.escape].contains(&letter).then_some(self.escape));
            quoted.push(letter);
        }
        quoted.push(self.quote);
        Ok(quoted)
    }
}

fn read_line(row: &RowArguments) -> Result<Scalar> {
    let DataType::Struct(columns) = row.result else {
        return Err(Error::usage("the schema of from_csv() must list fields"));
    };
    let format = CsvLineFormat::new(row, "")?;
    let mut fields = format.fields(row.text(0))?.into_iter();
    let mut is_malformed = false;
    let mut values = Vec::new();
    for column in columns {
        let field = if column.name() == format.options.corrupt_field() {
            Some(None)
        } else {
            fields.next()
        };
        is_malformed |= field.is_none();
        let text = field.flatten().filter(|text| text != format.null);
        let value = text.map(|text| format.value(&text, column.data_type())).transpose()?;
        is_malformed |= value.as_ref().is_some_and(Scalar::is_null);
        values.push(value.unwrap_or_default());
    }
    if is_malformed || fields.next().is_some() {
        return format.options.malformed(row.text(0), values.into(), row.result);
    }
    ok(values)
}

fn write_line(row: &RowArguments) -> Result<Scalar> {
    if !matches!(row.types[0], DataType::Struct(_)) {
        return Err(Error::usage("to_csv() takes a struct"));
    }
    let format = CsvLineFormat::new(row, "quoteAll")?;
    let mut fields = Vec::new();
    for (index, value) in row.list(0).iter().enumerate() {
        fields.push(match value {
            Scalar::Null if !format.options.flag("quoteAll", false)? => format.null.into(),
            Scalar::Null => format.written(format.null, index == 0)?,
            Scalar::Bytes(_) => return Err(unsupported("binary in to_csv()")),
            Scalar::List(items) if items.iter().any(Scalar::is_null) => {
                return Err(unsupported("a nested null in to_csv()"));
            }
            _ => format.written(
                &format.options.write(value, item_type(&row.types[0], index))?,
                index == 0,
            )?,
        });
    }
    ok(Some(fields.join(format.separator)).filter(|line| !line.is_empty()))
}

fn schema_of(row: &RowArguments) -> Result<Scalar> {
    let format = CsvLineFormat::new(row, "")?;
    if format
        .options
        .get("dateFormat")
        .or(format.options.get("timestampFormat"))
        .is_some()
    {
        return Err(unsupported("a format of dates in schema_of_csv()"));
    }
    let described = |(index, field): (usize, Option<String>)| {
        let text = field.filter(|text| text != format.null).unwrap_or_default();
        let name = match text.parse::<i128>() {
            Ok(number) if i32::try_from(number).is_ok() => "INT",
            Ok(number) if i64::try_from(number).is_ok() => "BIGINT",
            Ok(number) => return format!("_c{index}: DECIMAL({},0)", number.unsigned_abs().to_string().len()),
            _ if text.trim().parse::<f64>().is_ok() => "DOUBLE",
            _ if text.len() == 10 && parse_date(&text).is_some() => "DATE",
            _ if parse_time(&text).is_some() => "TIMESTAMP",
            _ if text.to_lowercase().parse::<bool>().is_ok() => "BOOLEAN",
            _ => "STRING",
        };
        format!("_c{index}: {name}")
    };
    let fields: Vec<String> = format
        .fields(row.text(0))?
        .into_iter()
        .enumerate()
        .map(described)
        .collect();
    ok(format!("STRUCT<{}>", fields.join(", ")))
}
