//! The options of an export.

use crate::options::{choice, options};

choice! {
    /// What an export does to the rows that a database table has.
    pub enum ExportMode {
        /// Join them
        Append,
        /// Replace them
        Overwrite,
    }
}

options! {
    /// How to export.
    pub struct Export {
        required {}
        optional {
            /// In CSV, put a ' before text that a spreadsheet would run as a formula
            escape_formulas: bool,
            /// Write a folder of key=value folders; its files are Parquet unless its name ends as another format's
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            partition_by: Vec<String>,
            /// The database's table, as name or schema.name; it is created if need be
            #[arg(value_name = "NAME")]
            target_table: Option<String>,
            /// What happens to the rows that it has [default: append]
            mode: Option<ExportMode>,
            /// Give up on a server that is silent for this long [default: 30s]
            #[arg(value_name = "DURATION")]
            timeout: Option<String>,
        }
    }
}
