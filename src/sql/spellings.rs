//! Names in any letter case. Every name is folded to lower case before DataFusion sees it, in the text and in the
//! tables alike, and gets its spelling back in the result.

use std::collections::HashMap;

use arrow::datatypes::{DataType, Fields};
use datafusion::common::SchemaError;
use datafusion::error::DataFusionError;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use crate::error::{Error, ErrorKind};

/// The spellings of the names in some tables, by their lower-case forms.
#[derive(Default)]
pub(super) struct Spellings {
    columns: HashMap<String, String>,
    /// Fields of structs, which DataFusion looks up exactly.
    nested: HashMap<String, String>,
}

impl Spellings {
    pub fn learn(&mut self, columns: &Fields) {
        for column in columns {
            self.columns
                .entry(column.name().to_lowercase())
                .or_insert_with(|| column.name().clone());
            self.learn_nested(column.data_type());
        }
    }

    /// Notes how the other words of a text were typed, such as its aliases.
    pub fn learn_words(&mut self, tokens: &[TokenWithSpan]) {
        for token in tokens {
            if let Token::Word(word) = &token.token {
                self.columns
                    .entry(word.value.to_lowercase())
                    .or_insert_with(|| word.value.clone());
            }
        }
    }

    fn learn_nested(&mut self, data_type: &DataType) {
        match data_type {
            DataType::Struct(fields) => {
                for field in fields {
                    self.nested
                        .entry(field.name().to_lowercase())
                        .or_insert_with(|| field.name().clone());
                    self.learn_nested(field.data_type());
                }
            }
            DataType::List(inner) | DataType::Map(inner, _) => self.learn_nested(inner.data_type()),
            _ => {}
        }
    }

    /// The tokens with each word in lower case, or spelt as the field of a struct that it names.
    pub fn fold(&self, mut tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
        // In `a.b`, `b` is a field of a struct if `a` is a column or a field; otherwise `a` is a table.
        let mut has_fields = false;
        let mut after_period = false;
        for token in &mut tokens {
            if let Token::Word(word) = &mut token.token {
                let lower = word.value.to_lowercase();
                let nested = self.nested.get(&lower).filter(|_| after_period && has_fields);
                has_fields = nested.is_some() || self.columns.contains_key(&lower);
                // These read as calls without brackets, but a column of that name is what a user means.
                if has_fields
                    && matches!(
                        word.keyword,
                        Keyword::USER | Keyword::CURRENT_USER | Keyword::SESSION_USER
                    )
                {
                    word.keyword = Keyword::NoKeyword;
                }
                word.value = nested.cloned().unwrap_or(lower);
            }
            has_fields |= token.token == Token::RBracket;
            after_period = token.token == Token::Period;
        }
        tokens
    }

    pub fn restore(&self, name: &str) -> String {
        self.columns.get(name).cloned().unwrap_or_else(|| name.into())
    }

    /// An error from planning, with the names in it as the user knows them.
    pub fn explain(&self, error: DataFusionError) -> Error {
        if let DataFusionError::SchemaError(schema, _) = error.find_root()
            && let SchemaError::FieldNotFound { field, valid_fields } = schema.as_ref()
        {
            if field.relation.is_none() && field.name == "all" {
                let error = Error::new(
                    ErrorKind::UnknownColumn,
                    "there is no column `all`, and ORDER BY ALL is not supported",
                );
                return error.with_hint("list the columns, or their positions, as in ORDER BY 1, 2");
            }
            let known: Vec<String> = valid_fields.iter().map(|column| self.restore(&column.name)).collect();
            return Error::unknown("column", &self.restore(&field.name), known.iter().map(String::as_str));
        }
        Error::from(error).with_kind(ErrorKind::Usage)
    }
}
