//! A store for dry runs. It shows another store with this run's writes on top, and never touches the other.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use futures::StreamExt;
use futures::stream::BoxStream;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore, ObjectStoreExt,
    PutMode, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};

#[derive(Debug)]
pub(super) struct Overlay {
    written: LocalFileSystem,
    beneath: Arc<dyn ObjectStore>,
    _folder: tempfile::TempDir,
}

impl Overlay {
    pub fn over(beneath: Arc<dyn ObjectStore>) -> crate::error::Result<Self> {
        let folder = tempfile::tempdir()?;
        Ok(Self {
            written: LocalFileSystem::new_with_prefix(&folder)?,
            beneath,
            _folder: folder,
        })
    }
}

#[async_trait]
impl ObjectStore for Overlay {
    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        if options.mode == PutMode::Create && self.beneath.head(location).await.is_ok() {
            return Err(Error::AlreadyExists {
                path: location.to_string(),
                source: "it exists".into(),
            });
        }
        self.written.put_opts(location, payload, options.mode.into()).await
    }

    async fn put_multipart_opts(&self, location: &Path, _: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        self.written.put_multipart(location).await
    }

    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        match self.written.get_opts(location, options.clone()).await {
            Err(Error::NotFound { .. }) => self.beneath.get_opts(location, options).await,
            found => found,
        }
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.written.delete_stream(locations)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.beneath.list(prefix).chain(self.written.list(prefix)).boxed()
    }

    fn list_with_offset(&self, prefix: Option<&Path>, offset: &Path) -> BoxStream<'static, Result<ObjectMeta>> {
        // Delta's readers count on a cloud store to list in order, which two lists in a row are not.
        let both = self
            .beneath
            .list_with_offset(prefix, offset)
            .chain(self.written.list_with_offset(prefix, offset));
        let sorted = async move {
            let mut found: Vec<Result<ObjectMeta>> = both.collect().await;
            found.sort_by_cached_key(|meta| meta.as_ref().ok().map(|meta| meta.location.clone()));
            futures::stream::iter(found)
        };
        futures::stream::once(sorted).flatten().boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        let mut found = self.beneath.list_with_delimiter(prefix).await?;
        let written = self.written.list_with_delimiter(prefix).await?;
        found.objects.extend(written.objects);
        found.common_prefixes.extend(written.common_prefixes);
        Ok(found)
    }

    async fn copy_opts(&self, from: &Path, to: &Path, _: CopyOptions) -> Result<()> {
        self.written
            .put(to, self.get(from).await?.bytes().await?.into())
            .await
            .map(drop)
    }
}

impl fmt::Display for Overlay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "dry run over {}", self.beneath)
    }
}
