//! The two domains of metadata that Delta defines and a writer must keep up: clustering, and the last row id.
//!
//! Other domains need nothing: they stay until a commit names them.

use delta_kernel::{Engine, Snapshot};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::error::{At, Result};

const CLUSTERING: &str = "delta.clustering";
const ROW_TRACKING: &str = "delta.rowTracking";

fn read<T: DeserializeOwned>(snapshot: &Snapshot, engine: &dyn Engine, domain: &str) -> Result<Option<T>> {
    let configuration = snapshot.get_domain_metadata_internal(domain, engine)?;
    let parsed = configuration.map(|json| serde_json::from_str(&json)).transpose();
    parsed.at(format_args!("its metadata domain {domain} is damaged"))
}

fn action(domain: &str, configuration: &Value) -> Value {
    json!({ "domainMetadata": { "domain": domain, "configuration": configuration.to_string(), "removed": false } })
}

/// Each clustering column as the physical names on its path. It blocks.
pub(super) fn clustering(snapshot: &Snapshot, engine: &dyn Engine) -> Result<Vec<Vec<String>>> {
    #[derive(Deserialize)]
    #[serde(untagged)]
    enum ClusteringColumn {
        Path(Vec<String>),
        Name(String),
    }
    #[derive(Deserialize)]
    struct ClusteringDomain {
        #[serde(rename = "clusteringColumns", default)]
        columns: Vec<ClusteringColumn>,
    }
    let domain: Option<ClusteringDomain> = read(snapshot, engine, CLUSTERING)?;
    let path = |column| match column {
        ClusteringColumn::Path(path) => path,
        ClusteringColumn::Name(name) => vec![name],
    };
    Ok(domain.into_iter().flat_map(|domain| domain.columns).map(path).collect())
}

pub(super) fn clustering_action(columns: &[Vec<String>]) -> Value {
    action(CLUSTERING, &json!({ "clusteringColumns": columns }))
}

/// The highest row id that was ever given out. It blocks.
pub(super) fn last_row_id(snapshot: &Snapshot, engine: &dyn Engine) -> Result<Option<i64>> {
    #[derive(Deserialize)]
    struct RowTrackingDomain {
        #[serde(rename = "rowIdHighWaterMark")]
        mark: i64,
    }
    let domain: Option<RowTrackingDomain> = read(snapshot, engine, ROW_TRACKING)?;
    Ok(domain.map(|domain| domain.mark))
}

pub(super) fn last_row_id_action(id: i64) -> Value {
    action(ROW_TRACKING, &json!({ "rowIdHighWaterMark": id }))
}
