//! One file in one store. It serialises as an address, and whoever receives that reaches it with their own credentials.

use std::cell::RefCell;
use std::sync::Arc;

use object_store::ObjectStore;
use object_store::path::Path;
use serde::de::{DeserializeOwned, Error as _};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Location, Stores};
use crate::error::{Error, Result};

#[derive(Debug, Clone)]
pub(crate) struct Object {
    pub store: Arc<dyn ObjectStore>,
    pub path: Path,
    /// The URL of the store's root.
    root: Arc<str>,
}

impl Location {
    /// The file at a path of the same store.
    pub fn object(&self, path: Path) -> Object {
        Object {
            store: self.store().clone(),
            path,
            root: self.root().into(),
        }
    }
}

thread_local! {
    /// Serde has no way to hand context to a type.
    static RECEIVER: RefCell<Option<Arc<Stores>>> = const { RefCell::new(None) };
}

impl Stores {
    /// Reads JSON that may hold objects and locations.
    pub fn receive<T: DeserializeOwned>(self: &Arc<Self>, json: &[u8]) -> Result<T> {
        RECEIVER.set(Some(self.clone()));
        let received = serde_json::from_slice(json);
        RECEIVER.take();
        Ok(received?)
    }
}

fn locate(url: &str) -> Result<Location> {
    RECEIVER.with_borrow(|stores| {
        stores
            .as_ref()
            .ok_or_else(|| Error::internal("no stores are at hand"))?
            .locate(url)
    })
}

impl Serialize for Object {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (&self.root, self.path.as_ref()).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Object {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (root, path) = <(String, String)>::deserialize(deserializer)?;
        let root = locate(&format!("{root}/")).map_err(D::Error::custom)?;
        Ok(root.object(Path::parse(path).map_err(D::Error::custom)?))
    }
}

impl Serialize for Location {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.canonical().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Location {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        locate(&String::deserialize(deserializer)?).map_err(D::Error::custom)
    }
}
