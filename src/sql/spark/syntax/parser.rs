//! The parser's place in the tokens. The grammar is in the files beside this one.

use super::lexer::{Lexeme, SparkToken, tokenize, unreadable};
use crate::error::{Error, Result};
use crate::sql::limits::check_query_parts;
use crate::sql::spark::refusal::unsupported;
use crate::sql::table_names::TableName;

/// Keeps the planner, which recurses, within its stack.
const MOST_NESTED: usize = 120;

/// The words that end a select item or a table, and so are no alias without `AS`.
const CLAUSE_WORDS: &str = "anti as cluster cross distribute except from full group having inner intersect join lateral \
    left limit minus natural offset on order pivot qualify right select semi sort tablesample union unpivot using where \
    window for";

pub(crate) struct SparkParser<'a> {
    sql: &'a str,
    tokens: Vec<SparkToken>,
    pub(super) position: usize,
    depth: usize,
    /// The names that the enclosing `WITH` clauses define.
    pub(super) defined: Vec<String>,
    /// For each use of such a name so far, its place among them.
    pub(super) uses: Vec<usize>,
    /// The tables that have been named so far.
    pub tables: Vec<TableName>,
}

impl<'a> SparkParser<'a> {
    pub fn new(sql: &'a str) -> Result<Self> {
        let parser = Self {
            sql,
            tokens: tokenize(sql)?,
            position: 0,
            depth: 0,
            defined: Vec::new(),
            uses: Vec::new(),
            tables: Vec::new(),
        };
        let selects = (0..parser.tokens.len()).filter(|ahead| parser.is(*ahead, "select"));
        check_query_parts(selects.count())?;
        Ok(parser)
    }

    /// Reads all of the text with one rule of the grammar.
    pub fn whole<T>(&mut self, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let parsed = rule(self)?;
        while self.eat(";") {}
        match self.peek(0) {
            Lexeme::End => Ok(parsed),
            _ => Err(self.expected("the end")),
        }
    }

    pub(super) fn peek(&self, ahead: usize) -> &Lexeme {
        self.tokens
            .get(self.position + ahead)
            .map_or(&Lexeme::End, |token| &token.lexeme)
    }

    /// Whether the token so far ahead is this word or symbol.
    pub(super) fn is(&self, ahead: usize, wanted: &str) -> bool {
        match self.peek(ahead) {
            Lexeme::Word(word) => word.eq_ignore_ascii_case(wanted),
            Lexeme::Symbol(symbol) => *symbol == wanted,
            _ => false,
        }
    }

    /// Whether these words and symbols, with spaces between them, come next.
    pub(super) fn sees(&self, phrase: &str) -> bool {
        phrase
            .split(' ')
            .enumerate()
            .all(|(ahead, wanted)| self.is(ahead, wanted))
    }

    pub(super) fn eat(&mut self, phrase: &str) -> bool {
        let found = self.sees(phrase);
        if found {
            self.position += phrase.split(' ').count();
        }
        found
    }

    pub(super) fn eat_one_of(&mut self, phrases: &[&'static str]) -> Option<&'static str> {
        phrases.iter().copied().find(|phrase| self.eat(phrase))
    }

    pub(super) fn require(&mut self, phrase: &str) -> Result<()> {
        if self.eat(phrase) {
            Ok(())
        } else {
            Err(self.expected(&format!("`{}`", phrase.to_uppercase())))
        }
    }

    /// Fails if one of these phrases comes next.
    pub(super) fn refuse(&self, phrases: &[&str]) -> Result<()> {
        match phrases.iter().find(|phrase| self.sees(phrase)) {
            Some(phrase) => Err(unsupported(phrase.to_uppercase())),
            None => Ok(()),
        }
    }

    pub(super) fn expected(&self, what: &str) -> Error {
        let start = self
            .tokens
            .get(self.position)
            .map_or(self.sql.len(), |token| token.span.start);
        let found = match self.sql[start..].chars().take(30).collect::<String>() {
            nothing if nothing.is_empty() => "the end".into(),
            text => format!("`{text}`"),
        };
        unreadable(self.sql, &format!("expected {what} at {found}"))
    }

    /// The text from the token at `start` to the last one read.
    pub(super) fn text_from(&self, start: usize) -> String {
        self.sql[self.tokens[start].span.start..self.tokens[self.position - 1].span.end].into()
    }

    /// Runs a rule one level further down the tree.
    pub(super) fn nested<T>(&mut self, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let depth = self.depth;
        self.deepen()?;
        let parsed = rule(self);
        self.depth = depth;
        parsed
    }

    /// Counts a level of the tree, until the enclosing [`Self::nested`] ends.
    pub(super) fn deepen(&mut self) -> Result<()> {
        self.depth += 1;
        if self.depth > MOST_NESTED {
            let why = format!("it is deeper than the limit of {MOST_NESTED} levels of brackets, operators and joins");
            return Err(unreadable(self.sql, &why).with_hint("compute the inner parts first, as columns or in a WITH"));
        }
        Ok(())
    }

    /// The rule's result if the phrase comes next.
    pub(super) fn after<T>(&mut self, phrase: &str, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<Option<T>> {
        if self.eat(phrase) {
            rule(self).map(Some)
        } else {
            Ok(None)
        }
    }

    /// One or more, with commas between them.
    pub(super) fn list<T>(&mut self, mut rule: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![rule(self)?];
        while self.eat(",") {
            items.push(rule(self)?);
        }
        Ok(items)
    }

    pub(super) fn in_brackets<T>(&mut self, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.require("(")?;
        let parsed = self.nested(rule)?;
        self.require(")")?;
        Ok(parsed)
    }

    /// None or more, in brackets.
    pub(super) fn bracketed_list<T>(&mut self, rule: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        if self.eat("( )") {
            Ok(Vec::new())
        } else {
            self.in_brackets(|parser| parser.list(rule))
        }
    }

    /// One, or several in brackets.
    pub(super) fn one_or_list<T>(&mut self, mut rule: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        if self.sees("(") {
            self.bracketed_list(rule)
        } else {
            Ok(vec![rule(self)?])
        }
    }

    pub(super) fn name(&mut self) -> Result<String> {
        let (Lexeme::Word(name) | Lexeme::QuotedName(name)) = self.peek(0).clone() else {
            return Err(self.expected("a name"));
        };
        self.position += 1;
        Ok(name)
    }

    /// Reads the `AS`, if there is one, and gives whether an alias follows.
    pub(super) fn starts_alias(&mut self) -> bool {
        self.eat("as")
            || match self.peek(0) {
                Lexeme::Word(word) => !CLAUSE_WORDS.split(' ').any(|clause| word.eq_ignore_ascii_case(clause)),
                other => matches!(other, Lexeme::QuotedName(_)),
            }
    }

    /// Text in quotes, if that comes next. Pieces side by side are one text.
    pub(super) fn quoted_text(&mut self) -> Option<String> {
        let mut text: Option<String> = None;
        while let Lexeme::Text(piece) = self.peek(0) {
            text.get_or_insert_default().push_str(piece);
            self.position += 1;
        }
        text
    }
}
