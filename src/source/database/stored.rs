//! Finds, among the cursors that a table has, the one of a source. Where that is in doubt, the load is refused.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::cursor::CursorColumn;
use super::identity::{KEY_PREFIX, ServerMatch, SourceIdentity};
use super::interface::Database;
use super::legacy::{LEGACY_PREFIX, LegacyKey, was_loaded_only_from};
use super::overlap::PossibleOverlap;
use super::ties::CursorPosition;
use crate::error::{Error, Result, some_of};
use crate::source::context::ReadContext;
use crate::source::findings::Findings;

/// The value of `--cursor-from` that gives a source a cursor of its own.
const START: &str = "start";

/// An entry of a table's progress. It keeps its key for good, whichever source goes on from it.
#[derive(Serialize, Deserialize)]
pub(super) struct StoredCursor {
    /// Absent in a legacy entry, which has only its key.
    #[serde(default)]
    pub source: Option<SourceIdentity>,
    #[serde(flatten)]
    pub position: CursorPosition,
}

struct KnownCursor {
    key: String,
    stored: StoredCursor,
}

impl KnownCursor {
    /// What `--cursor-from` calls it.
    fn id(&self) -> String {
        format!("{:08x}", xxh3_64(self.key.as_bytes()) >> 32)
    }

    fn describe(&self) -> String {
        let source = self.stored.source.as_ref();
        source.map_or_else(|| self.key.clone(), ToString::to_string)
    }

    fn resumed(&self) -> ChosenCursor {
        ChosenCursor {
            key: self.key.clone(),
            position: self.stored.position.clone(),
            was_named: false,
            overlap: None,
        }
    }
}

/// Where a load starts, and where it stores how far it got.
pub(super) struct ChosenCursor {
    pub key: String,
    pub position: CursorPosition,
    /// Whether `--cursor-from` named it, which is worth a commit even with no new row.
    pub was_named: bool,
    /// What the rows of a new cursor must be checked for.
    pub overlap: Option<PossibleOverlap>,
}

impl ChosenCursor {
    fn at_start(key: String) -> Self {
        Self {
            key,
            position: CursorPosition::default(),
            was_named: false,
            overlap: None,
        }
    }
}

pub(super) struct CursorSearch<'a> {
    pub url: &'a str,
    pub source: &'a SourceIdentity,
    pub column: &'a CursorColumn<'a>,
    pub database: &'a mut dyn Database,
    pub context: &'a ReadContext,
    pub findings: &'a mut Findings,
}

impl CursorSearch<'_> {
    pub async fn choose(mut self) -> Result<ChosenCursor> {
        for claim in self.findings.claimed_cursors.values() {
            if self.match_with(&serde_json::from_value(claim.clone())?) == Some(ServerMatch::Same) {
                return Err(Error::usage("two of the sources are the same").with_hint("name it once"));
            }
        }
        let known = self.known_cursors()?;
        let mut chosen = self.choose_among(&known).await?;
        if !self.context.skips_loaded() {
            chosen.position = CursorPosition::default();
        }
        let claim = serde_json::to_value(self.source)?;
        self.findings.claimed_cursors.insert(chosen.key.clone(), claim);
        Ok(chosen)
    }

    /// Those that no other source of this load has taken.
    fn known_cursors(&self) -> Result<Vec<KnownCursor>> {
        let progress = &self.context.progress;
        let mut known = Vec::new();
        for (key, entry) in progress.entries() {
            let is_cursor = is_of_database(key) && entry.is_object();
            if is_cursor && !self.findings.claimed_cursors.contains_key(key) {
                let stored = progress.get(key)?;
                let key = key.to_string();
                known.extend(stored.map(|stored| KnownCursor { key, stored }));
            }
        }
        Ok(known)
    }

    async fn choose_among(&mut self, known: &[KnownCursor]) -> Result<ChosenCursor> {
        let mut matches = Vec::new();
        for cursor in known {
            matches.extend(self.server_match(cursor).await?.map(|found| (found, cursor)));
        }
        // Of a source's entries, the one with its identity comes first, and then a legacy one of the same spelling.
        matches.sort_by_key(|(found, cursor)| (*found, cursor.stored.source.is_none(), !self.has_spelling(cursor)));
        if let Some((ServerMatch::Same, own)) = matches.first() {
            return Ok(own.resumed());
        }
        match self.context.options.cursor_from.as_deref() {
            Some(START) => return Ok(self.new_cursor()),
            Some(id) if self.context.adds_rows => return named(id, known),
            _ if !self.context.skips_loaded() => return Ok(self.new_cursor()),
            _ => {}
        }
        for (found, cursor) in &matches {
            if *found == ServerMatch::Likely && self.has_a_last_row(cursor).await? {
                return Ok(cursor.resumed());
            }
        }
        match matches.first() {
            None if self.context.upserts => Ok(self.new_cursor()),
            None => Ok(ChosenCursor {
                overlap: self.refuse_overlap(known).await?,
                ..self.new_cursor()
            }),
            // Its last rows may just have been updated, and an upsert can take every row again.
            Some((ServerMatch::Likely, cursor)) if self.context.upserts => {
                let note = format!(
                    "read all of {}, which lacks the last rows that were loaded",
                    self.source
                );
                self.findings.notes.push(note);
                Ok(ChosenCursor::at_start(cursor.key.clone()))
            }
            Some((found, _)) => {
                let doubt = match found {
                    ServerMatch::Likely => "this source lacks the last rows that were loaded from there",
                    _ => "this is another server or search path, or a restored copy",
                };
                let cursors: Vec<&KnownCursor> = matches.iter().map(|(_, cursor)| *cursor).collect();
                Err(in_doubt(&cursors, doubt))
            }
        }
    }

    /// How the server compares, if `other` reads the same table or query by the same column.
    fn match_with(&self, other: &SourceIdentity) -> Option<ServerMatch> {
        let own = self.source;
        let is_alike = self.is_in_same_database(other) && own.relation == other.relation && own.cursor == other.cursor;
        let same_path = own.search_path() == other.search_path();
        let server = if same_path {
            own.server.compare(&other.server)
        } else {
            ServerMatch::Other
        };
        is_alike.then_some(server)
    }

    fn is_in_same_database(&self, other: &SourceIdentity) -> bool {
        self.source.server.system == other.server.system && self.source.database() == other.database()
    }

    async fn server_match(&mut self, cursor: &KnownCursor) -> Result<Option<ServerMatch>> {
        if let Some(other) = &cursor.stored.source {
            return Ok(self.match_with(other));
        }
        let Some(key) = LegacyKey::parse(&cursor.key) else {
            return Ok(None);
        };
        if !key.names(self.url, self.source, self.database).await? {
            return Ok(None);
        }
        let address = &self.source.server.address;
        let is_sure = !key.lacks_database() && was_loaded_only_from(address, self.context).await?;
        Ok(Some(if is_sure {
            ServerMatch::Same
        } else {
            ServerMatch::Likely
        }))
    }

    /// Whether a legacy key spells the source as the options do.
    fn has_spelling(&self, cursor: &KnownCursor) -> bool {
        let options = &self.context.options;
        let select = match &options.source_table {
            Some(table) => format!("SELECT * FROM {}", crate::storage::server::table_name(table)),
            None => options.query.clone().unwrap_or_default(),
        };
        cursor
            .key
            .contains(&format!(":{}:", select.trim().trim_end_matches(';')))
    }

    async fn has_a_last_row(&mut self, cursor: &KnownCursor) -> Result<bool> {
        let position = &cursor.stored.position;
        let has_no_rows = position.value.is_none() && position.nulls.is_empty();
        Ok(has_no_rows || self.column.survey(position, self.database).await?.has_a_last_row)
    }

    /// Refuses to append from the start what the table has from the same database under another cursor, and gives
    /// what only the table's rows can decide.
    async fn refuse_overlap(&mut self, known: &[KnownCursor]) -> Result<Option<PossibleOverlap>> {
        let own = self.source;
        let mut related = Vec::new();
        for cursor in known {
            let Some(other) = &cursor.stored.source else {
                related.push(cursor);
                continue;
            };
            if !self.is_in_same_database(other) || own.server.compare(&other.server) == ServerMatch::Other {
                continue;
            }
            if own.relation == other.relation {
                let problem = format!("the table has rows of {other}, which another cursor would load again");
                let hint = "load once with --mode upsert --keys COLUMNS; --cursor-from start appends them all";
                return Err(Error::data(problem).with_hint(hint));
            }
            if !own.is_query() && !other.is_query() {
                continue;
            }
            related.push(cursor);
            if own.cursor == other.cursor {
                let survey = self.column.survey(&cursor.stored.position, self.database).await?;
                if survey.has_a_last_row || survey.may_have_a_last_row {
                    return Err(in_doubt(&[cursor], "this source seems to give the same rows"));
                }
                let warning = format!("{own} is loaded from its start, apart from the cursor of {other}");
                self.findings.warn_once("cursor", warning);
            }
        }
        let whole = self.overlap_with_whole_load().await?;
        if related.is_empty() || whole.as_ref().is_some_and(|whole| whole.same_source_by.is_some()) {
            return Ok(whole);
        }
        Ok(Some(PossibleOverlap {
            refusal: in_doubt(&related, "already has rows that this source gives"),
            same_source_by: None,
        }))
    }

    /// A load without a cursor stores only a hash of its rows.
    async fn overlap_with_whole_load(&mut self) -> Result<Option<PossibleOverlap>> {
        let whole = SourceIdentity {
            cursor: String::new(),
            ..self.source.clone()
        };
        let (mut has_any, mut has_own) = (false, false);
        for (key, entry) in self.context.progress.entries() {
            if is_of_database(key) && entry.is_string() {
                has_any = true;
                has_own |= match LegacyKey::parse(key) {
                    Some(legacy) => legacy.names(self.url, &whole, self.database).await?,
                    None => key == whole.key(),
                };
            }
        }
        let problem = "the table was loaded without --cursor, and has rows that a first cursor would append again";
        let hint = "load once with --mode upsert --keys COLUMNS; --cursor-from start appends them all";
        Ok(has_any.then(|| PossibleOverlap {
            refusal: Error::data(problem).with_hint(hint),
            same_source_by: has_own.then(|| self.column.name().into()),
        }))
    }

    fn new_cursor(&self) -> ChosenCursor {
        let taken = self.context.progress.entries();
        let mut key = self.source.key();
        // A copy of a server has its id.
        while taken.contains_key(key.as_str()) || self.findings.claimed_cursors.contains_key(&key) {
            key.push('+');
        }
        ChosenCursor::at_start(key)
    }
}

fn is_of_database(key: &str) -> bool {
    key.starts_with(KEY_PREFIX) || key.starts_with(LEGACY_PREFIX)
}

fn named(id: &str, known: &[KnownCursor]) -> Result<ChosenCursor> {
    let Some(cursor) = known.iter().find(|cursor| cursor.id() == id) else {
        let listed = |cursor: &KnownCursor| format!("{} for {}", cursor.id(), cursor.describe());
        let mut choices: Vec<String> = known.iter().map(listed).collect();
        choices.push(START.into());
        return Err(Error::usage(format!("the table has no cursor `{id}` to go on from"))
            .with_hint(format!("--cursor-from takes {}", choices.join("; or "))));
    };
    Ok(ChosenCursor {
        was_named: true,
        ..cursor.resumed()
    })
}

fn in_doubt(cursors: &[&KnownCursor], doubt: &str) -> Error {
    let described = |cursor: &&KnownCursor| format!("{} for {}", cursor.id(), cursor.describe());
    let described: Vec<String> = cursors.iter().map(described).collect();
    let id = match cursors {
        [only] => only.id(),
        _ => "ID".into(),
    };
    Error::data(format!(
        "the table has the cursor {}, and {doubt}",
        some_of(&described, 20)
    ))
    .with_hint(format!(
        "if it is the same data, --cursor-from {id} goes on from there; if not, --cursor-from {START} loads all of it"
    ))
}
