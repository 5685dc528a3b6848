//! `-v`, `-vv` and `RUST_LOG`: what was decided, and how long each phase took.

use std::fmt::{Debug, Write};

use serde_json::json;
use tracing::field::Field;
use tracing::{Dispatch, Event, Subscriber};
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::{EnvFilter, Layer};

use super::console::Console;

/// What sends the events that the flags or `RUST_LOG` ask for to the console, if they ask for any.
pub(super) fn logger(verbosity: u8, console: &Console) -> Option<Dispatch> {
    let from_flags = match verbosity {
        0 => "",
        1 => "limno=info",
        _ => "limno=debug",
    };
    let from_environment = std::env::var("RUST_LOG").unwrap_or_default();
    if from_flags.is_empty() && from_environment.is_empty() {
        return None;
    }
    // The variable may be meant for another program, so what cannot be read in it is no error.
    let directives = from_environment.split(',').chain([from_flags]);
    let filter = directives
        .filter_map(|text| text.parse().ok())
        .fold(EnvFilter::new("off"), EnvFilter::add_directive);
    let mut console = console.for_messages();
    console.quiet = false;
    let subscriber = tracing_subscriber::registry().with(filter).with(ToConsole(console));
    Some(Dispatch::new(subscriber))
}

/// The console hides passwords and control characters, and knows `--log-format`.
struct ToConsole(Console);

impl<S: Subscriber> Layer<S> for ToConsole {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut message = String::new();
        event.record(&mut |field: &Field, value: &dyn Debug| {
            _ = match field.name() {
                "message" => write!(message, "{value:?}"),
                name => write!(message, " {name}={value:?}"),
            };
        });
        let level = match event.metadata().level().as_str().to_lowercase() {
            level if level == "warn" => "warning".into(),
            level => level,
        };
        self.0.log(&level, &message, json!({}));
    }
}
