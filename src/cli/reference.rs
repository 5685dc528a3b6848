//! The reference of the command line, made from its help.

use std::fmt::Write;

/// The text of `docs/cli.md`.
pub fn reference() -> String {
    let mut page =
        "# Command reference\n\nGenerated from `limno --help`; `LIMNO_BLESS=1 cargo test reference` rewrites it.\n"
            .to_string();
    describe(&super::command(), "limno", &mut page);
    page
}

/// Works from the commands as they are declared, so that each option is listed once, where it belongs.
fn describe(command: &clap::Command, path: &str, page: &mut String) {
    let depth = "#".repeat(path.split(' ').count().max(2));
    _ = write!(
        page,
        "\n{depth} {path}\n\n{}.\n",
        command.get_about().map(ToString::to_string).unwrap_or_default()
    );
    let example = command.get_before_help().map(ToString::to_string).unwrap_or_default();
    let example: Vec<&str> = example.lines().skip(1).map(str::trim).collect();
    _ = write!(page, "\n```text\n{}\n```\n", example.join("\n"));
    let arguments: Vec<&clap::Arg> = command
        .get_arguments()
        .filter(|argument| !argument.is_hide_set())
        .collect();
    if !arguments.is_empty() {
        page.push_str("\n| argument | meaning |\n|---|---|\n");
    }
    for argument in arguments {
        let [spelling, meaning] = [spelling(argument), meaning(argument)].map(|cell| cell.replace('|', "\\|"));
        _ = writeln!(page, "| `{spelling}` | {meaning} |");
    }
    for inner in command.get_subcommands() {
        describe(inner, &format!("{path} {}", inner.get_name()), page);
    }
}

/// What stands for an argument's value, if it takes one.
fn value_name(argument: &clap::Arg) -> Option<String> {
    let name = argument.get_value_names()?.first()?;
    argument.get_action().takes_values().then(|| name.to_string())
}

fn spelling(argument: &clap::Arg) -> String {
    let words = [
        argument.get_short().map(|short| format!("-{short},")),
        argument.get_long().map(|long| format!("--{long}")),
        value_name(argument),
    ];
    words.into_iter().flatten().collect::<Vec<_>>().join(" ")
}

fn meaning(argument: &clap::Arg) -> String {
    let mut text = argument.get_help().map(ToString::to_string).unwrap_or_default();
    let mut choices = argument.get_possible_values();
    choices.retain(|choice| !choice.is_hide_set());
    if value_name(argument).is_some() && !choices.is_empty() {
        let names: Vec<String> = choices
            .iter()
            .map(|choice| format!("`{}`", choice.get_name()))
            .collect();
        text += &format!(". One of {}", names.join(", "));
    }
    if argument.is_required_set() && !argument.is_positional() {
        text += ". Required";
    }
    text
}
