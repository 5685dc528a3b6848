"""Turns the arguments of a call into those of a command."""

import datetime
import decimal
import math
import numbers
import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

from ._definitions import LIMNO, RENAMED, Argument, Command
from ._errors import ArgumentError, unknown
from ._frames import is_frame

# The engine takes both sides of this as they are, where it would look for further pairs after an `=`.
EXACT_SEPARATOR = "\0"
MICROSECONDS = {"d": 86_400_000_000, "h": 3_600_000_000, "m": 60_000_000, "s": 1_000_000, "ms": 1000, "us": 1}


class TableReference:
    """What an argument needs of a `Table`."""

    _settings: dict[str, Any]

    def _reference(self) -> str:
        raise NotImplementedError


class CommandLine:
    """The words of a command, and the frames that they name."""

    def __init__(self, command: Command, values: Mapping[str, object]) -> None:
        self.words: list[str] = []
        self.frames: dict[str, object] = {}
        self._tables: list[TableReference] = []
        levels = _levels(command, values)
        values = _by_python_name(command, values)
        known = [argument.name for level in levels for argument in level.arguments]
        for name in values:
            if name not in known and name != command.selector:
                raise unknown("option", name, known)
        for level in levels[1:]:
            self._add_level(level, values, is_last=level is levels[-1])
        # A table that is named as a source brings the keys to its store.
        for table in self._tables:
            if not values.get("storage_option"):
                values["storage_option"] = table._settings.get("storage_option")
        self.words[:0] = [word for argument in LIMNO.arguments for word in self._option(argument, values)]

    def _add_level(self, level: Command, values: Mapping[str, object], is_last: bool) -> None:
        self.words.append(level.path[-1])
        positional = []
        for argument in level.arguments:
            if argument.flag:
                self.words += self._option(argument, values)
            elif values.get(argument.name) is not None:
                positional += self._texts(argument, values[argument.name])
        if is_last:
            self.words += ["--", *positional] if positional else []
        else:
            # No `--` can come before a subcommand, so a path must not look like a flag or like one of those.
            self.words += [f"./{path}" if path.startswith("-") or level.find(path) else path for path in positional]

    def _option(self, argument: Argument, values: Mapping[str, object]) -> list[str]:
        value = values.get(argument.name)
        if value is None:
            return []
        if argument.kind not in ("switch", "count"):
            return [f"--{argument.flag}={text}" for text in self._texts(argument, value)]
        # NumPy's booleans are no `bool`, and the text "false" must not count as true.
        for count in range(2 if argument.kind == "switch" else 10):
            if value == count:
                return [f"--{argument.flag}"] * count
        raise ArgumentError(f"`{argument.name}` takes {'True or False' if argument.kind == 'switch' else 'a count'}")

    def _texts(self, argument: Argument, value: object) -> list[str]:
        if isinstance(value, str):
            return value.split(argument.delimiter) if argument.delimiter else [value]
        if isinstance(value, Mapping):
            return [self._pair(argument, key, item) for key, item in value.items()]
        is_one = isinstance(value, bytes) or (argument.takes_frames and is_frame(value))
        items = list(value) if isinstance(value, Iterable) and not is_one else [value]
        if len(items) != 1 and not argument.is_list:
            raise ArgumentError(f"`{argument.name}` takes one value, not {len(items)}")
        # Leaving these out means all the columns, which is the opposite of none.
        means_all = argument.name in ("columns", "keys") and "[default: all" in argument.help
        if not items and (argument.is_required or means_all):
            raise ArgumentError(f"`{argument.name}` is empty")
        return [self._text(argument, item) for item in items]

    def _pair(self, argument: Argument, key: object, value: object) -> str:
        separator = argument.separator
        if separator is None:
            raise ArgumentError(f"`{argument.name}` does not take a dictionary")
        name = _plain_text(argument, key)
        text = self._text(argument, value, name)
        if argument.kind == "pair" and ("=" in name or "," in text):
            separator = EXACT_SEPARATOR
        if separator.strip() in name or EXACT_SEPARATOR in name:
            raise ArgumentError(f"a key of `{argument.name}` cannot have {separator.strip()!r} in it")
        return f"{name}{separator}{text}"

    def _text(self, argument: Argument, value: object, name: str | None = None) -> str:
        if isinstance(value, TableReference):
            self._tables.append(value)
            return value._reference()
        if argument.takes_frames and is_frame(value):
            return self._name_frame(value, name or type(value).__name__)
        if argument.value_name.endswith("EXPR") and not isinstance(value, str):
            return _sql_literal(argument, value)
        return _plain_text(argument, value)

    def _name_frame(self, frame: object, name: str) -> str:
        """The name by which messages and the history know it. A stream that is given twice can be read only once."""
        for reference, known in self.frames.items():
            if known is frame:
                return reference
        reference = "frame://" + re.sub(r"\W", "_", name)
        if reference in self.frames:
            reference += f"-{len(self.frames) + 1}"
        self.frames[reference] = frame
        return reference


def _levels(command: Command, values: Mapping[str, object]) -> list[Command]:
    """`limno`, and each command from there down to the one that runs."""
    levels = [LIMNO]
    for word in (*command.path, *([values[command.selector]] if command.selector else [])):
        inner = levels[-1].find(str(word))
        if inner is None:
            raise unknown(command.selector or "command", word, [each.path[-1] for each in levels[-1].commands])
        levels.append(inner)
    return levels


def _by_python_name(command: Command, values: Mapping[str, object]) -> dict[str, object]:
    renamed = {RENAMED.get((" ".join(command.path), name), name): value for name, value in values.items()}
    if len(renamed) < len(values):
        raise ArgumentError("an option is given under both of its names")
    return renamed


def _sql_literal(argument: Argument, value: object) -> str:
    """A value where an expression is taken. As plain text, the date 2024-01-05 would be a subtraction."""
    if value is None:
        return "NULL"
    if isinstance(value, datetime.datetime):
        return f"{'TIMESTAMPTZ' if value.tzinfo else 'TIMESTAMP'} '{value.isoformat()}'"
    if isinstance(value, datetime.date):
        return f"DATE '{value.isoformat()}'"
    if isinstance(value, datetime.timedelta):
        return f"INTERVAL '{value // datetime.timedelta(microseconds=1)} microseconds'"
    if isinstance(value, decimal.Decimal) and value.is_finite():
        digits = f"{value:f}"
        return f"CAST('{digits}' AS DECIMAL(38, {len(digits.partition('.')[2])}))"
    if isinstance(value, numbers.Real | decimal.Decimal) and not math.isfinite(value):
        return f"CAST('{float(value)}' AS DOUBLE)"
    if isinstance(value, os.PathLike):
        raise ArgumentError(f"`{argument.name}` takes SQL, not a path")
    return _plain_text(argument, value)


def _plain_text(argument: Argument, value: object) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, numbers.Real | decimal.Decimal):
        if argument.kind == "pair" and value != value:
            raise ArgumentError(f"`{argument.name}` takes no NaN for a missing value", "`update` can set None")
        return str(value)
    if isinstance(value, datetime.datetime) and argument.value_name in ("TIME", "VERSION"):
        # To Python, a time without a zone is a local one.
        return value.isoformat() if value.tzinfo else datetime.datetime.astimezone(value).isoformat()
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        length = value // datetime.timedelta(microseconds=1)
        return next(f"{length // size}{unit}" for unit, size in MICROSECONDS.items() if length % size == 0)
    hint = "give a path, a Table, or an object with __arrow_c_stream__" if argument.takes_frames else None
    raise ArgumentError(f"`{argument.name}` cannot take a value of the type {type(value).__name__}", hint)
