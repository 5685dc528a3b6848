//! Ballista reports problems only through the `log` crate, and a server's operator must see them.

use log::{Level, LevelFilter, Log, Metadata, Record};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};

struct LogForwarder(UnboundedSender<(Level, String)>);

impl Log for LogForwarder {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.target().starts_with("ballista")
    }

    fn log(&self, record: &Record) {
        if self.enabled(record.metadata()) {
            let message = record.args().to_string().chars().take(1000).collect();
            _ = self.0.send((record.level(), message));
        }
    }

    fn flush(&self) {}
}

/// Runs a server, and hands the level and text of its warnings and errors to `emit`.
pub(super) async fn with_logging<T>(server: impl Future<Output = T>, emit: impl Fn(&str, &str)) -> T {
    let (sender, mut receiver) = unbounded_channel();
    _ = log::set_logger(Box::leak(Box::new(LogForwarder(sender))));
    log::set_max_level(LevelFilter::Warn);
    tokio::pin!(server);
    loop {
        tokio::select! {
            ended = &mut server => return ended,
            Some((level, text)) = receiver.recv() => emit(if level == Level::Error { "error" } else { "warning" }, &text),
        }
    }
}
