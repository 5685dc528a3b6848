//! The text of a query: where it ends, and what is left of it without its layout.

use datafusion::sql::sqlparser::dialect::{Dialect, MySqlDialect, PostgreSqlDialect, SQLiteDialect};
use datafusion::sql::sqlparser::keywords::{RESERVED_FOR_COLUMN_ALIAS, RESERVED_FOR_TABLE_ALIAS};
use datafusion::sql::sqlparser::tokenizer::{Location, Token, Tokenizer, Word};

use crate::storage::server::{name_parts, quoted};
use crate::storage::{mysql, postgres, sqlite};

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum DatabaseSystem {
    Postgres,
    Mysql,
    Sqlite,
}

impl DatabaseSystem {
    pub fn of(reference: &str) -> Option<Self> {
        if postgres::is_postgres(reference) {
            Some(Self::Postgres)
        } else if mysql::is_mysql(reference) {
            Some(Self::Mysql)
        } else {
            sqlite::is_sqlite(reference).then_some(Self::Sqlite)
        }
    }

    /// A table's name as SQL.
    pub fn quoted(self, parts: &[String]) -> String {
        let quote = if self == Self::Mysql { mysql::quoted } else { quoted };
        parts.iter().map(|part| quote(part)).collect::<Vec<_>>().join(".")
    }

    fn dialect(self) -> &'static dyn Dialect {
        match self {
            Self::Postgres => &PostgreSqlDialect {},
            Self::Mysql => &MySqlDialect {},
            Self::Sqlite => &SQLiteDialect {},
        }
    }

    /// The name that a word stands for. MySQL tells the names of tables apart by their case.
    fn name_of(self, word: &Word) -> String {
        match word.quote_style {
            Some(quote) => word.value.replace(&format!("{quote}{quote}"), &quote.to_string()),
            None if self == Self::Mysql => word.value.clone(),
            None => word.value.to_ascii_lowercase(),
        }
    }

    fn plain_form(self, token: &Token) -> String {
        let Token::Word(word) = token else {
            return token.to_string();
        };
        let is_reserved = [RESERVED_FOR_COLUMN_ALIAS, RESERVED_FOR_TABLE_ALIAS]
            .iter()
            .any(|reserved| reserved.contains(&word.keyword));
        match word.quote_style {
            None if is_reserved || self != Self::Mysql => word.value.to_ascii_lowercase(),
            _ => word.to_string(),
        }
    }
}

pub(super) struct SourceQuery {
    /// One statement with no semicolon, which can be put in brackets if a line break follows it.
    pub select: String,
    /// The same for queries that differ only in spaces, comments and the case of keywords.
    pub plain: String,
    /// The parts of a table's name, if the query is all of that table.
    pub table: Option<Vec<String>>,
}

impl SourceQuery {
    pub fn of_table(name: &str, system: DatabaseSystem) -> Self {
        let quotes: &[char] = match system {
            DatabaseSystem::Postgres => &['"'],
            _ => &['"', '`'],
        };
        let parts = name_parts(name, quotes);
        Self::of_sql(&format!("SELECT * FROM {}", system.quoted(&parts)), system)
    }

    pub fn of_sql(sql: &str, system: DatabaseSystem) -> Self {
        let mut tokenizer = Tokenizer::new(system.dialect(), sql).with_unescape(false);
        // The server is the judge of what cannot be taken apart here.
        let Ok(mut tokens) = tokenizer.tokenize_with_location() else {
            let select = sql.trim().trim_end_matches(';').to_string();
            return Self {
                plain: select.clone(),
                select,
                table: None,
            };
        };
        tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
        let mut end = sql.len();
        while let Some(semicolon) = tokens.pop_if(|token| token.token == Token::SemiColon) {
            end = byte_offset(sql, semicolon.span.start);
        }
        let tokens: Vec<Token> = tokens.into_iter().map(|token| token.token).collect();
        let words: Vec<String> = tokens.iter().map(|token| system.plain_form(token)).collect();
        let selects_all = words.iter().take(3).eq(["select", "*", "from"].iter());
        Self {
            select: sql[..end].trim().into(),
            plain: words.join(" "),
            table: selects_all.then(|| dotted_name(&tokens[3..], system)).flatten(),
        }
    }
}

fn dotted_name(tokens: &[Token], system: DatabaseSystem) -> Option<Vec<String>> {
    let part = |tokens: &[Token]| match tokens {
        [Token::Word(word)] => Some(system.name_of(word)),
        _ => None,
    };
    tokens.split(|token| *token == Token::Period).map(part).collect()
}

/// Lines and columns count from 1, and columns count characters.
fn byte_offset(text: &str, at: Location) -> usize {
    let lines_before = text.split_inclusive('\n').take(at.line.saturating_sub(1) as usize);
    let start: usize = lines_before.map(str::len).sum();
    let letter = text[start..].char_indices().nth(at.column.saturating_sub(1) as usize);
    letter.map_or(text.len(), |(offset, _)| start + offset)
}

/// The name by which SQL that is built around a query calls its column at this position.
pub(super) fn alias(column: usize) -> String {
    format!("c{column}")
}

pub(super) fn aliases(columns: usize) -> String {
    (0..columns).map(alias).collect::<Vec<_>>().join(", ")
}

/// Selects `values` from a query whose columns go by their [`alias`], since their own names may repeat.
pub(super) fn select_from(values: &str, select: &str, columns: usize) -> String {
    let aliases = aliases(columns);
    format!("WITH limno_source({aliases}) AS (\n{select}\n) SELECT {values} FROM limno_source")
}

#[cfg(test)]
mod tests {
    use super::DatabaseSystem::{Mysql, Postgres};
    use super::*;

    #[test]
    fn a_query_ends_before_its_last_semicolons() {
        let select = |sql, system| SourceQuery::of_sql(sql, system).select;
        assert_eq!(
            select("SELECT 'é;'\n, 'ü' ; /* ; */ ; -- x;", Postgres),
            "SELECT 'é;'\n, 'ü'"
        );
        assert_eq!(select("SELECT $$;$$ -- a;", Postgres), "SELECT $$;$$ -- a;");
        assert_eq!(select(r"SELECT '\';'; # b", Mysql), r"SELECT '\';'");
    }

    #[test]
    fn the_plain_form_keeps_what_bears_on_the_rows() {
        let plain = |sql, system| SourceQuery::of_sql(sql, system).plain;
        assert_eq!(
            plain("SELECT  Id\nFROM t /* x */;", Postgres),
            plain("select id from T", Postgres)
        );
        assert_ne!(plain("SELECT 'a  b'", Postgres), plain("SELECT 'a b'", Postgres));
        assert_ne!(plain("SELECT id FROM t", Mysql), plain("SELECT id FROM T", Mysql));
    }

    #[test]
    fn a_query_for_all_of_a_table_names_that_table() {
        let table = |sql| SourceQuery::of_sql(sql, Postgres).table;
        assert_eq!(
            table(r#"select * from Sales."A ""b""";"#).unwrap(),
            ["sales", "A \"b\""]
        );
        assert_eq!(table("SELECT * FROM t WHERE true"), None);
        assert_eq!(table("SELECT * FROM"), None);
    }
}
