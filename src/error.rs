//! The one error type: a kind, a message, a cause and a hint.

use std::collections::HashSet;
use std::error::Error as StdError;
use std::fmt;
use std::sync::Arc;

use arrow::error::ArrowError;
use datafusion::common::SchemaError;
use datafusion::error::DataFusionError;

/// The result of anything in limno that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What sort of thing went wrong.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The request is wrong: an option, an expression, a pipeline file or a rules file.
    Usage,
    /// The request names a column that the data does not have.
    UnknownColumn,
    /// The data cannot be read, or does not fit.
    Data,
    /// A table, version, tag or file does not exist.
    NotFound,
    /// Storage or a server failed.
    Storage,
    /// The work does not fit in the memory limit.
    Memory,
    /// The table or source needs something that this build cannot do.
    Unsupported,
    /// A check or a verification failed.
    Check,
    /// Other writers kept winning. Nothing was committed, and it is safe to try again.
    Conflict,
    /// A fault in limno itself.
    Internal,
}

/// A failure, with what to do about it where that is known.
#[derive(Debug, Clone)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    hint: Option<String>,
    cause: Option<Arc<dyn StdError + Send + Sync>>,
}

impl Error {
    /// An error of the given kind.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self {
            kind,
            message: message.into(),
            hint: None,
            cause: None,
        }
    }

    /// What sort of thing went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// What to try next.
    pub fn hint(&self) -> Option<&str> {
        self.hint.as_deref()
    }

    /// The exit code of a command that ends with it.
    pub(crate) fn exit_code(&self) -> u8 {
        match self.kind {
            ErrorKind::Usage | ErrorKind::UnknownColumn => 2,
            ErrorKind::Check => 3,
            ErrorKind::Conflict => 4,
            _ => 1,
        }
    }

    pub(crate) fn usage(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Usage, message)
    }

    pub(crate) fn data(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Data, message)
    }

    pub(crate) fn not_found(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::NotFound, message)
    }

    pub(crate) fn storage(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Storage, message)
    }

    pub(crate) fn unsupported(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Unsupported, message)
    }

    pub(crate) fn internal(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Internal, message).with_hint("this is a fault in limno; please report it")
    }

    #[cfg(not(all(feature = "kafka", feature = "cluster")))]
    pub(crate) fn missing_feature(feature: &str) -> Self {
        Self::unsupported(format!("this limno was built without the feature `{feature}`")).with_hint(format!(
            "install it with `cargo install --locked --path . --features {feature}`"
        ))
    }

    /// Says that `name` is no known `what`, and offers the nearest of `known`.
    pub(crate) fn unknown<'a>(what: &str, name: &str, known: impl IntoIterator<Item = &'a str>) -> Self {
        let mut seen = HashSet::new();
        let known: Vec<&str> = known.into_iter().filter(|name| seen.insert(*name)).collect();
        let kind = if what == "column" {
            ErrorKind::UnknownColumn
        } else {
            ErrorKind::Usage
        };
        let error = Self::new(kind, format!("there is no {what} `{name}`"));
        match nearest(name, &known) {
            Some(near) => error.with_hint(format!("did you mean `{near}`?")),
            None if known.is_empty() => error,
            None => error.with_hint(format!("choose from {}", some_of(&known, 40))),
        }
    }

    pub(crate) fn with_hint(mut self, hint: impl Into<String>) -> Self {
        self.hint = Some(hint.into());
        self
    }

    /// Adds a hint unless a more exact one is there already.
    pub(crate) fn or_hint(mut self, hint: impl Into<String>) -> Self {
        self.hint.get_or_insert_with(|| hint.into());
        self
    }

    pub(crate) fn with_kind(mut self, kind: ErrorKind) -> Self {
        self.kind = kind;
        self
    }

    /// Puts the place (a file, a step, a table) in front of the message.
    pub(crate) fn at(mut self, place: impl fmt::Display) -> Self {
        self.message = format!("{place}: {}", self.message);
        self
    }

    /// Wraps a library's error, unless it carries one of ours, which says it better.
    pub(crate) fn wrap(kind: ErrorKind, cause: impl StdError + Send + Sync + 'static) -> Self {
        let mut error = Self::new(kind, cause.to_string());
        let mut link: Option<&(dyn StdError + 'static)> = Some(&cause);
        while let Some(current) = link {
            if let Some(ours) = current.downcast_ref::<Self>() {
                return ours.clone();
            }
            let text = current.to_string();
            // Delta's kernel keeps a store's error out of the chain, so only its words tell.
            let of_a_store = current
                .downcast_ref()
                .is_some_and(|error| !matches!(error, object_store::Error::NotFound { .. }));
            if of_a_store || text.starts_with("Error interacting with object store") {
                error.kind = ErrorKind::Storage;
            }
            if !error.message.contains(&text) {
                error.message = format!("{}: {text}", error.message);
            }
            link = match current.downcast_ref::<std::io::Error>().and_then(|io| io.get_ref()) {
                Some(inner) => Some(inner),
                None => current.source(),
            };
        }
        if error.message.contains("No space left on device") {
            error.kind = ErrorKind::Storage;
            error.hint = Some("the disk is full: free some space, or point TMPDIR at a larger disk".into());
        }
        error.cause = Some(Arc::new(cause));
        error
    }
}

/// The candidate that `name` most likely misspells.
fn nearest<'a>(name: &str, known: &[&'a str]) -> Option<&'a str> {
    let name = name.to_lowercase();
    let one_slip = |candidate: &str| name.len() > 2 && strsim::damerau_levenshtein(&name, candidate) == 1;
    let likeness = |candidate: &str| {
        // That two files have the same ending does not make their names alike.
        let (ours, theirs) = match (name.rsplit_once('.'), candidate.rsplit_once('.')) {
            (Some((ours, ending)), Some((theirs, same))) if ending == same => (ours, theirs),
            _ => (name.as_str(), candidate),
        };
        strsim::jaro_winkler(ours, theirs) + f64::from(one_slip(candidate))
    };
    known
        .iter()
        .map(|candidate| (likeness(&candidate.to_lowercase()), *candidate))
        .filter(|(score, _)| *score > 0.78)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, candidate)| candidate)
}

/// The first `most` items, joined for a message.
pub(crate) fn some_of<T: fmt::Display>(items: &[T], most: usize) -> String {
    let shown: Vec<String> = items.iter().take(most).map(T::to_string).collect();
    match items.len().saturating_sub(most) {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

/// Names the place of a failure on the way up.
pub(crate) trait At<T> {
    fn at(self, place: impl fmt::Display) -> Result<T>;
}

impl<T, E: Into<Error>> At<T> for Result<T, E> {
    fn at(self, place: impl fmt::Display) -> Result<T> {
        self.map_err(|error| error.into().at(place))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.cause.as_deref().map(|cause| cause as &(dyn StdError + 'static))
    }
}

impl From<DataFusionError> for Error {
    fn from(error: DataFusionError) -> Self {
        let root = error.find_root();
        // DataFusion follows its message with every signature of a function, or a plea to report a bug.
        let text = root.message();
        let text = text.split(DataFusionError::BACK_TRACE_SEP).next().unwrap_or_default();
        let mut lines = text.lines();
        let first = lines.next().unwrap_or_default();
        let first = first.split(". No function matches").next().unwrap_or(first).to_string();
        match root {
            DataFusionError::SchemaError(schema, _) => match schema.as_ref() {
                SchemaError::FieldNotFound { field, valid_fields } => Self::unknown(
                    "column",
                    &field.name,
                    valid_fields.iter().map(|column| column.name.as_str()),
                ),
                other => Self::usage(other.to_string()),
            },
            DataFusionError::SQL(parser, _) => Self::usage(parser.to_string()),
            DataFusionError::Plan(_) | DataFusionError::NotImplemented(_) => {
                let hint = lines
                    .find(|line| line.starts_with("Did you mean"))
                    .map(str::to_lowercase);
                Self {
                    hint,
                    ..Self::usage(first)
                }
            }
            DataFusionError::ResourcesExhausted(detail) => {
                tracing::debug!("{detail}");
                Self::new(ErrorKind::Memory, "the work does not fit in the memory limit")
                    .with_hint("raise --memory-limit, or lower --threads")
            }
            DataFusionError::Execution(_) | DataFusionError::Internal(_) if !first.contains("No space left") => {
                Self::data(first)
            }
            _ => Self::wrap(ErrorKind::Data, error),
        }
    }
}

impl From<Error> for DataFusionError {
    fn from(error: Error) -> Self {
        Self::External(Box::new(error))
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        use std::io::ErrorKind as Io;
        let kind = match error.kind() {
            Io::NotFound => ErrorKind::NotFound,
            Io::InvalidData | Io::InvalidInput | Io::UnexpectedEof => ErrorKind::Data,
            _ => ErrorKind::Storage,
        };
        Self::wrap(kind, error)
    }
}

impl From<object_store::Error> for Error {
    fn from(error: object_store::Error) -> Self {
        match error {
            object_store::Error::NotFound { path, .. } => Self::not_found(format!("{path} does not exist")),
            _ => Self::wrap(ErrorKind::Storage, error),
        }
    }
}

impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::internal(error.to_string())
    }
}

macro_rules! data_errors {
    ($($source:ty),*) => {$(
        impl From<$source> for Error {
            fn from(error: $source) -> Self {
                Self::wrap(ErrorKind::Data, error)
            }
        }
    )*};
}

data_errors!(
    ArrowError,
    parquet::errors::ParquetError,
    serde_json::Error,
    deltalake::DeltaTableError,
    delta_kernel::Error
);
