//! Ballista tells of its troubles only through the `log` crate, and a server's operator must see them.

use log::{Level, LevelFilter, Log, Metadata, Record};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};

struct Relay(UnboundedSender<(Level, String)>);

impl Log for Relay {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.target().starts_with("ballista")
    }

    fn log(&self, record: &Record) {
        if self.enabled(record.metadata()) {
            _ = self
                .0
                .send((record.level(), record.args().to_string().chars().take(1000).collect()));
        }
    }

    fn flush(&self) {}
}

/// Runs a server, and tells its warnings and errors.
pub(super) async fn told<T>(server: impl Future<Output = T>, say: impl Fn(&str, &str)) -> T {
    let (sender, mut receiver) = unbounded_channel();
    _ = log::set_logger(Box::leak(Box::new(Relay(sender))));
    log::set_max_level(LevelFilter::Warn);
    tokio::pin!(server);
    loop {
        tokio::select! {
            ended = &mut server => return ended,
            Some((level, text)) = receiver.recv() => say(if level == Level::Error { "error" } else { "warning" }, &text),
        }
    }
}
