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
    for (index, argument) in command
        .get_arguments()
        .filter(|argument| !argument.is_hide_set())
        .enumerate()
    {
        page.push_str(if index == 0 {
            "\n| argument | meaning |\n|---|---|\n"
        } else {
            ""
        });
        let value = argument
            .get_value_names()
            .and_then(|names| names.first())
            .filter(|_| argument.get_action().takes_values());
        let words = [
            argument.get_short().map(|short| format!("-{short},")),
            argument.get_long().map(|long| format!("--{long}")),
            value.map(ToString::to_string),
        ];
        let choices: Vec<String> = argument
            .get_possible_values()
            .iter()
            .filter(|_| value.is_some())
            .map(|choice| format!("`{}`", choice.get_name()))
            .collect();
        let mut meaning = argument.get_help().map(ToString::to_string).unwrap_or_default();
        meaning.extend((!choices.is_empty()).then(|| format!(". One of {}", choices.join(", "))));
        meaning.extend((argument.is_required_set() && !argument.is_positional()).then_some(". Required"));
        _ = writeln!(
            page,
            "| `{}` | {} |",
            words
                .into_iter()
                .flatten()
                .collect::<Vec<_>>()
                .join(" ")
                .replace('|', "\\|"),
            meaning.replace('|', "\\|")
        );
    }
    command
        .get_subcommands()
        .for_each(|inner| describe(inner, &format!("{path} {}", inner.get_name()), page));
}
