"""The commands and their options, as the command line defines them. Functions and stubs are made from these."""

import json
import keyword
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from . import _engine

# Python gets results, not text.
PRINTING_FLAGS = {"format", "log-format"}
# Options whose names in Python are not their flags', which are accepted too.
RENAMED = {("sql", "table"): "tables"}


@dataclass(frozen=True)
class Argument:
    name: str
    # Nothing for a positional argument.
    flag: str | None
    help: str
    value_name: str = ""
    kind: str = "text"
    choices: tuple[str, ...] = ()
    is_required: bool = False
    is_list: bool = False
    delimiter: str | None = None

    @property
    def is_table(self) -> bool:
        return self.value_name.split("@")[0] in ("TABLE", "OLD", "NEW")

    @property
    def takes_frames(self) -> bool:
        names_tables_of_a_query = self.value_name == "NAME=TABLE" and self.flag is not None
        return self.value_name in ("SOURCE", "TABLE|FILE") or names_tables_of_a_query

    @property
    def separator(self) -> str | None:
        """What stands between a key and its value, if it takes a dictionary."""
        if ": " in self.value_name:
            return ": "
        return "=" if self.kind == "pair" or "=" in self.value_name or self.value_name == "KEYS" else None

    @property
    def default(self) -> object:
        return {"switch": False, "count": 0}.get(self.kind)

    @property
    def description(self) -> str:
        text = self.help.replace(" (repeatable)", "")
        if self.takes_frames:
            text += ". A data frame or an Arrow stream will do"
        return f"{text}. One of {', '.join(self.choices)}." if self.choices else f"{text}."


PROGRESS = Argument(
    "progress",
    flag="progress",
    kind="progress",
    help="Whether long work shows progress, or a function to call with the rows read so far "
    "[default: in a notebook or a terminal]",
)


@dataclass(frozen=True)
class Command:
    # As on the command line, without `limno`.
    path: tuple[str, ...]
    about: str
    arguments: tuple[Argument, ...]
    # The options of the commands above it, but for `limno` itself.
    inherited: tuple[Argument, ...]
    commands: tuple["Command", ...]
    # The parameter that chooses among `commands`, as `step` does for `apply`.
    selector: str | None

    @property
    def name(self) -> str:
        return python_name(self.path[-1])

    @property
    def is_group(self) -> bool:
        """Whether it only holds other commands, as `tag` does."""
        return bool(self.commands) and not self.selector

    @property
    def table(self) -> Argument | None:
        """The argument that a method of `Table` fills in."""
        return next((argument for argument in self.arguments if argument.is_table and not argument.flag), None)

    @property
    def has_methods(self) -> bool:
        return any(inner.has_methods for inner in self.commands) if self.is_group else self.table is not None

    def required(self, as_method: bool) -> list[Argument]:
        """The parameters that can be given by position."""
        positional = [argument for argument in self.arguments if not argument.flag]
        if self.selector:
            names = tuple(inner.path[-1] for inner in self.commands)
            positional.append(Argument(self.selector, None, f"The {self.selector}", choices=names, is_required=True))
        needed = [argument for argument in self.arguments if argument.flag and argument.is_required]
        return [argument for argument in positional + needed if not (as_method and argument is self.table)]

    @property
    def optional(self) -> list[Argument]:
        return [argument for argument in self.arguments if argument.flag and not argument.is_required]

    def find(self, name: str) -> "Command | None":
        return next((inner for inner in self.commands if name in (inner.name, inner.path[-1])), None)


def python_name(name: str) -> str:
    name = name.replace("-", "_")
    return f"{name}_" if keyword.iskeyword(name) else name


def docstring(about: str, arguments: Iterable[Argument], width: int = 100) -> str:
    lines = [f"{argument.name}: {argument.description}" for argument in arguments]
    wrapped = [textwrap.fill(line, width, initial_indent=" " * 4, subsequent_indent=" " * 8) for line in lines]
    return "\n".join([f"{about}.", "", "Args:", *wrapped]) if lines else f"{about}."


def _argument(told: dict[str, Any], path: tuple[str, ...]) -> Argument:
    name = python_name(told["flag"] or told["id"])
    return Argument(
        name=RENAMED.get((" ".join(path), name), name),
        flag=told["flag"],
        help=told["help"],
        value_name=told["value_name"] or "",
        kind=told["kind"],
        choices=() if told["kind"] == "switch" else tuple(told["choices"]),
        is_required=told["is_required"],
        is_list=told["is_list"],
        delimiter=told["delimiter"],
    )


def _command(told: dict[str, Any], path: tuple[str, ...], inherited: tuple[Argument, ...]) -> Command:
    arguments = tuple(_argument(each, path) for each in told["arguments"] if each["flag"] not in PRINTING_FLAGS)
    options = tuple(argument for argument in arguments if argument.flag and path)
    commands = tuple(_command(each, (*path, each["name"]), inherited + options) for each in told["commands"])
    has_selector = bool(commands) and any(not argument.flag for argument in arguments)
    selector = (told["subcommand_name"] or "action").lower() if has_selector else None
    return Command(path, told["about"], arguments, inherited, commands, selector)


LIMNO = _command(json.loads(_engine.commands()), (), ())
# What every function takes.
SETTINGS = (*LIMNO.arguments, PROGRESS)
