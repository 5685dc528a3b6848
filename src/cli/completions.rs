//! `limno completions`

use super::Console;
use crate::error::Result;
use crate::exec::Session;

/// Print a script that completes limno commands in a shell
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno completions bash > ~/.local/share/bash-completion/completions/limno")]
pub(super) struct CompletionsCommand {
    /// The shell
    shell: clap_complete::Shell,
}

impl CompletionsCommand {
    pub async fn run(self, _: &Session, console: &Console) -> Result<()> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut super::command(), "limno", &mut script);
        console.print(&String::from_utf8_lossy(&script)).map(drop)
    }
}
