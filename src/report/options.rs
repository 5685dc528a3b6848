//! The options of a report.

use crate::options::options;

options! {
    /// What a report plots.
    pub struct Report {
        required {}
        optional {
            /// The column of dates or times to plot along [default: the first]
            #[arg(value_name = "COLUMN")]
            time: Option<String>,
            /// The columns of numbers to plot [default: up to six, those that steps named first]
            #[arg(value_delimiter = ',')]
            columns: Vec<String>,
            /// Plot only the rows where this is true
            #[arg(value_name = "EXPR", allow_hyphen_values = true)]
            r#where: Option<String>,
            /// Mark what was filled and removed since this version: v0, a time, a tag, or TABLE@VERSION
            #[arg(value_name = "VERSION")]
            compare: Option<String>,
        }
    }
}
