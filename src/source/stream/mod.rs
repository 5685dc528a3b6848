//! What Kafka, Kinesis and Pub/Sub share: a source gathers messages, and this makes rows and rejects of them.

mod avro;
mod bytes;
mod followed_batch;
mod json;
mod kind;
mod messages;
mod registry_url;
mod rows;

pub(super) use self::bytes::{ByteReader, from_base64};
pub(super) use self::followed_batch::FollowedBatch;
pub(crate) use self::kind::StreamKind;
pub(super) use self::messages::{MessageBuffer, MessageMetadata, MessagePlace, Messages, timestamps};
pub(super) use self::registry_url::RegistryUrl;
pub(super) use self::rows::new_rows;
