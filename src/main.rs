//! The `limno` command.

fn main() {}
