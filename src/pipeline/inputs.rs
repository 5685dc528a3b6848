//! The tables and files that steps, rules and queries name, opened once each and noted for the commit.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use arrow::array::RecordBatch;
use datafusion::prelude::DataFrame;
use futures::future::BoxFuture;
use futures::{FutureExt, TryFutureExt};

use crate::error::{Error, Result};
use crate::exec::Session;
use crate::exec::materialize::scan_batch;
use crate::source::{
    Destination, Inference, OpenedSources, PathResolver, ReadContext, ReadOptions, ReadSummary, SourceListing, input_of,
};
use crate::sync::lock;
use crate::table::Table;
use crate::table::catalog::Catalog;

pub(super) struct Inputs {
    session: Session,
    resolver: PathResolver,
    options: ReadOptions,
    tables: Mutex<BTreeMap<String, Table>>,
    files: Mutex<BTreeMap<String, Arc<OpenedSources>>>,
}

impl Inputs {
    pub fn new(session: &Session, resolver: &PathResolver, options: ReadOptions) -> Self {
        Self {
            session: session.clone(),
            resolver: resolver.clone(),
            options,
            tables: Mutex::default(),
            files: Mutex::default(),
        }
    }

    pub async fn list(&self, reference: &str) -> Result<SourceListing> {
        SourceListing::of(
            &[reference.into()],
            ReadContext::new(&self.session, &self.options, Destination::default(), &self.resolver)?,
        )
        .await
    }

    /// Nothing if the reference names files.
    pub async fn known_table(&self, reference: &str) -> Result<Option<Table>> {
        if let Some(known) = lock(&self.tables).get(reference) {
            return Ok(Some(known.clone()));
        }
        let table = self.resolver.table(&self.session, reference).await?;
        if let Some(table) = &table {
            lock(&self.tables).insert(reference.into(), table.clone());
        }
        Ok(table)
    }

    async fn open(&self, reference: &str) -> Result<DataFrame> {
        if let Some(table) = self.known_table(reference).await? {
            return table.frame();
        }
        let known = lock(&self.files).get(reference).cloned();
        let opened = match known {
            Some(opened) => opened,
            None => Arc::new(self.list(reference).await?.open(Inference::AllRows).await?),
        };
        lock(&self.files).insert(reference.into(), opened.clone());
        opened
            .frame
            .clone()
            .ok_or_else(|| Error::not_found(format!("there is nothing to read at {}", opened.name)))
    }

    /// The tables that were opened, by their references.
    pub fn tables(&self) -> BTreeMap<String, Table> {
        lock(&self.tables).clone()
    }

    /// The files that were opened.
    pub fn opened(&self) -> Vec<Arc<OpenedSources>> {
        lock(&self.files).values().cloned().collect()
    }

    /// Adds all that was opened to the summary of a read. They are no part of the table's progress.
    pub async fn add_to(&self, summary: &mut ReadSummary) -> Result<()> {
        summary.inputs.extend(
            lock(&self.tables)
                .iter()
                .map(|(reference, table)| input_of(reference, table)),
        );
        for opened in self.opened() {
            let own = opened.summary().await?;
            summary.inputs.extend(own.inputs);
            summary.rejects.extend(own.rejects);
            summary.findings.warnings.extend(own.findings.warnings);
        }
        Ok(())
    }
}

impl Catalog for Inputs {
    fn table<'a>(&'a self, reference: &'a str) -> BoxFuture<'a, Result<Table>> {
        let missing = move || Error::not_found(format!("there is no table at {}", self.resolver.resolve(reference)));
        async move { self.known_table(reference).await?.ok_or_else(missing) }.boxed()
    }

    fn frame<'a>(&'a self, reference: &'a str) -> BoxFuture<'a, Result<DataFrame>> {
        self.open(reference).boxed()
    }
}

/// The same tables and files with no rows, for planning.
pub(super) struct SchemaOnlyCatalog<'a>(pub &'a Inputs);

impl Catalog for SchemaOnlyCatalog<'_> {
    fn table<'a>(&'a self, reference: &'a str) -> BoxFuture<'a, Result<Table>> {
        self.0
            .table(reference)
            .map_ok(|table| table.with_files(Vec::new()))
            .boxed()
    }

    fn frame<'a>(&'a self, reference: &'a str) -> BoxFuture<'a, Result<DataFrame>> {
        self.0
            .frame(reference)
            .map(|frame| scan_batch(&self.0.session, RecordBatch::new_empty(frame?.schema().inner().clone())))
            .boxed()
    }
}
