//! A versioned lakehouse table manager.

mod error;
mod options;
mod text;
mod storage;
mod document;
mod engine;
mod table;
mod source;
mod step;
mod quality;
mod export;
mod versions;
mod pipeline;
mod report;
