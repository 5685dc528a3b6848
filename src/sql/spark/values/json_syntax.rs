//! JSON text as Jackson, Spark's parser, reads and writes it. Unlike `serde_json`, it allows single quotes, keeps
//! repeated keys, and keeps every digit of a number.

use arrow::datatypes::DataType;

use super::text::to_text;

const MOST_NESTED: usize = 500;

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) enum JsonValue {
    #[default]
    Null,
    Bool(bool),
    /// As it was written.
    Number(String),
    Text(String),
    Array(Vec<Self>),
    Object(Vec<(String, Self)>),
}

/// What is allowed beyond the standard.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct JsonLeniency {
    pub single_quotes: bool,
    pub control_characters: bool,
    pub non_finite_numbers: bool,
    pub leading_zeros: bool,
    pub unquoted_names: bool,
}

pub(crate) fn is_whole(number: &str) -> bool {
    number.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-')
}

impl JsonValue {
    /// The first value in the text.
    pub fn parse(text: &str, allowed: JsonLeniency) -> Option<Self> {
        SparkJsonParser { rest: text, allowed }.value(0)
    }

    /// None, unless it is an array.
    pub fn items(&self) -> Option<&[Self]> {
        if let Self::Array(items) = self {
            Some(items)
        } else {
            None
        }
    }

    /// None, unless it is an object.
    pub fn fields(&self) -> Option<&[(String, Self)]> {
        if let Self::Object(fields) = self {
            Some(fields)
        } else {
            None
        }
    }

    /// Each value that an object has under this key.
    pub fn values_of<'a>(&'a self, key: &'a str) -> impl DoubleEndedIterator<Item = &'a Self> {
        let fields = self.fields().unwrap_or_default().iter();
        fields.filter(move |(name, _)| name == key).map(|(_, value)| value)
    }

    /// The value with each fraction as Java spells the nearest double, which is how Jackson copies it.
    fn copied(&self) -> Self {
        match self {
            Self::Number(number) if is_whole(number) => Self::Number(
                number
                    .parse::<i128>()
                    .map_or_else(|_| number.clone(), |number| number.to_string()),
            ),
            Self::Number(number) => {
                let double = number.parse().unwrap_or(f64::NAN);
                let text = to_text(&double.into(), &DataType::Float64).unwrap_or_default();
                if double.is_finite() {
                    Self::Number(text)
                } else {
                    Self::Text(text)
                }
            }
            Self::Array(items) => Self::Array(items.iter().map(Self::copied).collect()),
            Self::Object(fields) => Self::Object(
                fields
                    .iter()
                    .map(|(name, value)| (name.clone(), value.copied()))
                    .collect(),
            ),
            other => other.clone(),
        }
    }

    /// As JSON without spaces.
    pub fn compact(&self) -> String {
        self.copied().write(None)
    }

    /// A string without its quotes, and anything else as JSON.
    pub fn unquoted(&self) -> String {
        if let Self::Text(text) = self {
            text.clone()
        } else {
            self.compact()
        }
    }

    /// With an indent, which is that of its first line, each field has a line of its own.
    pub fn write(&self, indent: Option<usize>) -> String {
        let enclose = |open: &str, parts: Vec<String>, gap: &str, last_gap: &str, close: &str| match indent {
            None => format!("{open}{}{close}", parts.join(",")),
            Some(_) if parts.is_empty() => format!("{open} {close}"),
            Some(_) => format!("{open}{gap}{}{last_gap}{close}", parts.join(&format!(",{gap}"))),
        };
        match self {
            Self::Null => "null".into(),
            Self::Bool(value) => value.to_string(),
            Self::Number(number) => number.clone(),
            Self::Text(text) => quote(text),
            Self::Array(items) => enclose(
                "[",
                items.iter().map(|item| item.write(indent)).collect(),
                " ",
                " ",
                "]",
            ),
            Self::Object(fields) => {
                let colon = if indent.is_some() { " : " } else { ":" };
                let inner = indent.map(|indent| indent + 2);
                let fields = fields
                    .iter()
                    .map(|(name, value)| format!("{}{colon}{}", quote(name), value.write(inner)));
                let line = |indent: Option<usize>| format!("\n{}", " ".repeat(indent.unwrap_or(0)));
                enclose("{", fields.collect(), &line(inner), &line(indent), "}")
            }
        }
    }
}

/// The letters that follow a backslash, each with what it stands for.
const ESCAPES: [(char, char); 7] = [
    ('"', '"'),
    ('\\', '\\'),
    ('b', '\u{8}'),
    ('f', '\u{c}'),
    ('n', '\n'),
    ('r', '\r'),
    ('t', '\t'),
];

fn quote(text: &str) -> String {
    let mut quoted = String::from('"');
    for letter in text.chars() {
        match ESCAPES.iter().find(|(_, meant)| *meant == letter) {
            Some((escape, _)) => quoted.extend(['\\', *escape]),
            None if letter < ' ' => quoted.push_str(&format!("\\u{:04X}", u32::from(letter))),
            None => quoted.push(letter),
        }
    }
    quoted + "\""
}

struct SparkJsonParser<'a> {
    rest: &'a str,
    allowed: JsonLeniency,
}

impl<'a> SparkJsonParser<'a> {
    fn eat(&mut self, symbol: char) -> bool {
        self.rest = self.rest.trim_start_matches([' ', '\t', '\n', '\r']);
        self.rest.strip_prefix(symbol).map(|rest| self.rest = rest).is_some()
    }

    fn word(&mut self) -> &'a str {
        let end = self
            .rest
            .find(|letter: char| !letter.is_alphanumeric() && !"+-._$".contains(letter));
        let word;
        (word, self.rest) = self.rest.split_at(end.unwrap_or(self.rest.len()));
        word
    }

    fn open_quote(&mut self) -> Option<char> {
        let count = 1 + usize::from(self.allowed.single_quotes);
        ['"', '\''].into_iter().take(count).find(|quote| self.eat(*quote))
    }

    fn value(&mut self, depth: usize) -> Option<JsonValue> {
        if depth > MOST_NESTED {
            return None;
        }
        if self.eat('[') {
            return self.list(']', |parser| parser.value(depth + 1)).map(JsonValue::Array);
        }
        if self.eat('{') {
            let field = |parser: &mut Self| Some((parser.key()?, parser.value(depth + 1)?));
            return self.list('}', field).map(JsonValue::Object);
        }
        if let Some(quote) = self.open_quote() {
            return self.text(quote).map(JsonValue::Text);
        }
        match self.word() {
            "null" => Some(JsonValue::Null),
            truth @ ("true" | "false") => Some(JsonValue::Bool(truth == "true")),
            number => self.is_number(number).then(|| JsonValue::Number(number.into())),
        }
    }

    fn is_number(&self, word: &str) -> bool {
        if ["NaN", "Infinity", "+Infinity", "-Infinity", "+INF", "-INF"].contains(&word) {
            return self.allowed.non_finite_numbers;
        }
        let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
        let unsigned = word.strip_prefix('-').unwrap_or(word);
        let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, "0"));
        let parts = [whole, fraction, exponent.strip_prefix(['+', '-']).unwrap_or(exponent)];
        parts.into_iter().all(is_digits) && (self.allowed.leading_zeros || whole == "0" || !whole.starts_with('0'))
    }

    fn list<T>(&mut self, close: char, item: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let mut items = Vec::new();
        while !self.eat(close) {
            if !items.is_empty() && !self.eat(',') {
                return None;
            }
            items.push(item(self)?);
        }
        Some(items)
    }

    /// With the colon after it.
    fn key(&mut self) -> Option<String> {
        let key = match self.open_quote() {
            Some(quote) => self.text(quote)?,
            None => Some(self.word())
                .filter(|word| self.allowed.unquoted_names && !word.is_empty())?
                .into(),
        };
        self.eat(':').then_some(key)
    }

    fn text(&mut self, quote: char) -> Option<String> {
        let mut text = String::new();
        loop {
            let (plain, rest) = self.rest.split_at(self.rest.find([quote, '\\'])?);
            if !self.allowed.control_characters && plain.bytes().any(|byte| byte < b' ') {
                return None;
            }
            text.push_str(plain);
            self.rest = rest;
            if self.eat(quote) {
                return Some(text);
            }
            self.escapes(&mut text)?;
        }
    }

    /// One escape, or a run of those that give UTF-16 code units.
    fn escapes(&mut self, text: &mut String) -> Option<()> {
        let mut units = Vec::new();
        while let Some(digits) = self.rest.strip_prefix("\\u") {
            units.push(u16::from_str_radix(digits.get(..4)?, 16).ok()?);
            self.rest = &digits[4..];
        }
        if units.is_empty() {
            text.push(match self.rest.chars().nth(1)? {
                letter @ ('/' | '\'') => letter,
                letter => ESCAPES.iter().find(|(escape, _)| *escape == letter)?.1,
            });
            self.rest = &self.rest[2..];
        }
        text.extend(char::decode_utf16(units).map(|letter| letter.unwrap_or('?')));
        Some(())
    }
}
