//! The grammar of types, in casts and in the schemas of `from_json`.

use arrow::datatypes::{DataType, FieldRef};

use super::lexer::Lexeme;
use super::parser::SparkParser;
use crate::error::Result;
use crate::sql::spark::refusal::unsupported;
use crate::types;

impl SparkParser<'_> {
    /// A type, or the fields of a struct as in `id INT, name STRING`.
    pub fn schema(&mut self) -> Result<DataType> {
        if matches!(self.peek(1), Lexeme::Word(_) | Lexeme::Symbol(":")) {
            Ok(DataType::Struct(self.list(Self::struct_field)?.into()))
        } else {
            self.data_type()
        }
    }

    pub(super) fn data_type(&mut self) -> Result<DataType> {
        let name = self.name()?.to_lowercase();
        match name.as_str() {
            "array" | "map" | "struct" => {
                self.require("<")?;
                let nested = self.nested(|parser| parser.nested_type(&name))?;
                self.require(">")?;
                Ok(nested)
            }
            "decimal" | "dec" | "numeric" => {
                let size = self.type_size()?;
                types::parse(&format!("decimal({})", size.as_deref().unwrap_or("10,0")))
            }
            // A cast to one of these neither cuts nor pads.
            "char" | "character" | "varchar" => self.type_size().map(|_| DataType::Utf8),
            "real" => Ok(DataType::Float32),
            "void" => Ok(DataType::Null),
            "timestamp_ltz" => Ok(types::timestamp()),
            "interval" | "variant" | "time" => Err(unsupported(format_args!("the type {}", name.to_uppercase()))),
            _ => types::parse(&name),
        }
    }

    fn nested_type(&mut self, kind: &str) -> Result<DataType> {
        Ok(match kind {
            "array" => types::list_of(self.data_type()?),
            "map" => {
                let key = self.data_type()?;
                self.require(",")?;
                types::map_of(key, self.data_type()?)
            }
            _ => DataType::Struct(self.list(Self::struct_field)?.into()),
        })
    }

    fn struct_field(&mut self) -> Result<FieldRef> {
        let name = self.name()?;
        self.eat(":");
        let data_type = self.data_type()?;
        self.eat("not null");
        if self.eat("comment") {
            self.quoted_text();
        }
        Ok(types::field(name, data_type))
    }

    /// The numbers in brackets after a type's name, with commas between them.
    fn type_size(&mut self) -> Result<Option<String>> {
        if !self.sees("(") {
            return Ok(None);
        }
        let numbers = self.bracketed_list(|parser| {
            let Lexeme::Number(number) = parser.peek(0).clone() else {
                return Err(parser.expected("a number"));
            };
            parser.position += 1;
            Ok(number)
        })?;
        Ok(Some(numbers.join(",")))
    }
}
