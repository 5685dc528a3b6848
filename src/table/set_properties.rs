//! Commits that change only a table's properties.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::commit::{BaseVersion, Change, Transaction, transact};
use super::layout::TableLayout;
use super::write::Staging;
use super::{Outcome, Table, properties};
use crate::error::Result;

impl Table {
    /// Sets properties of the newest version, and raises the table's protocol if they need that. A `delta.` key that
    /// limno does not know is refused; a key of your own may have any value.
    pub async fn set_properties(&self, properties: &[(&str, &str)], message: Option<&str>) -> Result<Outcome> {
        let properties = properties
            .iter()
            .map(|(key, value)| (key.to_string(), value.to_string()));
        let edit = PropertyEdit::Set(properties.collect());
        Ok(self
            .edit_properties(edit, message)
            .await?
            .or_note("it has those properties already"))
    }

    /// Removes properties from the newest version. Its protocol stays as it is.
    pub async fn unset_properties(&self, keys: &[&str], message: Option<&str>) -> Result<Outcome> {
        let edit = PropertyEdit::Unset(keys.iter().map(|key| key.to_string()).collect());
        Ok(self
            .edit_properties(edit, message)
            .await?
            .or_note("it has none of those properties"))
    }

    async fn edit_properties(&self, edit: PropertyEdit, message: Option<&str>) -> Result<Outcome> {
        let committed = transact(&self.session, &self.location, &EditProperties { edit, message }).await?;
        Ok(Outcome::new(&self.session, &self.location, committed))
    }
}

enum PropertyEdit {
    Set(Vec<(String, String)>),
    Unset(Vec<String>),
}

struct EditProperties<'a> {
    edit: PropertyEdit,
    message: Option<&'a str>,
}

impl Transaction for EditProperties<'_> {
    async fn prepare(&self, base: &BaseVersion, staging: &Staging) -> Result<Vec<Change>> {
        let old = &base.existing(&staging.table)?.layout;
        let mut change;
        match &self.edit {
            PropertyEdit::Set(pairs) => change = setting_properties(old, pairs)?,
            PropertyEdit::Unset(keys) => {
                change = Change::new("UNSET TBLPROPERTIES", &Arc::new(properties::unset(old, keys)?));
                change.parameters.insert("properties", serde_json::to_string(keys)?);
                change.record.summary = format!("unset {}", keys.join(", "));
            }
        }
        change.message = self.message.map(Into::into);
        Ok(if change.layout == *old {
            Vec::new()
        } else {
            vec![change]
        })
    }
}

/// The change that sets properties and does nothing else.
pub(crate) fn setting_properties(old: &TableLayout, pairs: &[(String, String)]) -> Result<Change> {
    let mut change = Change::new("SET TBLPROPERTIES", &Arc::new(properties::set(old, pairs)?));
    let object: BTreeMap<_, _> = pairs.iter().cloned().collect();
    change.parameters.insert("properties", serde_json::to_string(&object)?);
    let pairs: Vec<String> = pairs.iter().map(|(key, value)| format!("{key}={value}")).collect();
    change.record.summary = format!("set {}", pairs.join(", "));
    Ok(change)
}
