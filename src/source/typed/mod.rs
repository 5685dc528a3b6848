//! Files that bring their own types: Parquet, Arrow and Avro.

mod avro;
mod batches;
mod columns;
mod host;
mod ipc;
mod parquet;
mod parquet_bytes;
mod unions;

pub(super) use self::avro::AvroFormat;
pub(super) use self::columns::TypedColumns;
pub(super) use self::host::HostSource;
pub(super) use self::ipc::ArrowFormat;
pub(super) use self::parquet::ParquetFormat;
pub(super) use self::unions::UnionNaming;
