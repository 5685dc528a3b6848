"""Writes `limno/_commands.pyi` from the commands of the installed package: `python python/stubs.py`."""

import textwrap
from collections.abc import Iterable
from pathlib import Path

from limno._definitions import LIMNO, SETTINGS, Argument, Command, docstring

STUBS = Path(__file__).parent / "limno" / "_commands.pyi"
HEADER = '''\
"""Generated from the options of the command line; `python python/stubs.py` writes it again."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, TypedDict, overload

from typing_extensions import Unpack

from ._command_line import TableReference
from ._results import Record, Records
from ._rows import Diff, Rows
from ._types import Source, StrPath, TableLike, Value
'''

# The options do not say what a command gives. One that is not listed gives `Any`.
RESULTS = {
    "Record": "ingest, apply, run, export, detail, restore, replay, report, calendar, optimize, vacuum, init, "
    "tag add, tag remove, property set, property unset, revert, erase, branch create, branch publish, branch drop, "
    "catalog register, iceberg sync",
    "Records": "history, blame, lineage, check, profile, schedule, tag list, branch list, catalog list, "
    "snapshot create, snapshot verify, snapshot export, snapshot replay, snapshot release",
    "Rows": "show, sql, changes, rejects",
    "Diff": "diff",
    "str": "completions",
}
# The options with which a command gives something else.
OTHER_RESULTS = {
    "sql": {"output": "Record"},
    "history": {"as_pipeline": "str"},
    "diff": {"stat": "Record"},
    "lineage": {"dot": "str"},
    "profile": {"suggest_rules": "str"},
    "rejects": {"retry": "Record", "dismiss": "Record"},
}
KINDS = {
    "switch": "bool",
    "count": "int",
    "integer": "int",
    "number": "float",
    "path": "StrPath",
    "progress": "bool | Callable[[int], object]",
}
ONLY_TEXT = {"COLUMN", "COLUMNS", "EXPR", "KEY", "KEYS", "MESSAGE", "NAME", "NAMES", "QUERY", "SQL"}


def item_type(argument: Argument) -> str:
    if argument.choices:
        return f"Literal[{', '.join(map(quoted, argument.choices))}]"
    if argument.takes_frames:
        return "Source"
    if argument.is_table or argument.value_name == "NAME=TABLE":
        return "TableLike"
    return KINDS.get(argument.kind, "str" if argument.value_name in ONLY_TEXT else "Value")


def type_of(argument: Argument) -> str:
    item = item_type(argument)
    if argument.separator:
        key = "Any" if argument.kind == "pair" else "str"
        return f"Mapping[{key}, {item}] | str" + " | Iterable[str]" * argument.is_list
    return f"{item} | Iterable[{item}]" if argument.is_list else item


def nullable_type_of(argument: Argument) -> str:
    return type_of(argument) + " | None" * (not argument.is_required and argument.default is None)


def parameter(argument: Argument) -> str:
    return f"{argument.name}: {nullable_type_of(argument)}" + f" = {argument.default}" * (not argument.is_required)


def quoted(text: str) -> str:
    return f'"{text}"'


def as_literal(text: str) -> str:
    escaped = text.replace("\\", "\\\\").replace('"""', '\\"\\"\\"')
    return f'"""{escaped}\n"""' if "\n" in text else f'"""{escaped}"""'


def indented(text: str) -> str:
    return textwrap.indent(text, " " * 4)


def definition(name: str, parameters: Iterable[str], result: str, doc: str = "") -> str:
    listed = "".join(f"    {each},\n" for each in parameters)
    return f"def {name}(\n{listed}) -> {result}:" + (f"\n{indented(as_literal(doc))}" if doc else " ...")


def keywords(options: Iterable[Argument], shared: str) -> list[str]:
    parameters = [parameter(option) for option in options]
    return ["*"] * bool(parameters) + parameters + [f"**settings: Unpack[{shared}]"]


def typed_dictionary(name: str, base: str, options: Iterable[Argument]) -> str:
    fields = (f"{option.name}: {nullable_type_of(option)}\n{as_literal(option.description)}" for option in options)
    return f"class {name}({base}, total=False):\n" + indented("\n".join(fields))


def class_name(command: Command, ending: str) -> str:
    return "".join(word.title().replace("-", "") for word in command.path) + ending


def function(command: Command, as_method: bool, in_class: bool) -> str:
    path = " ".join(command.path)
    result = next((kind for kind, paths in RESULTS.items() if path in paths.split(", ")), "Any")
    required = command.required(as_method)
    first = ["self"] * in_class + [parameter(argument) for argument in required]
    if command.selector:
        variants = [variant_for_step(command, step, first[:-1], result) for step in command.commands]
    else:
        others = OTHER_RESULTS.get(path, {})
        optional = [*command.optional, *command.inherited]
        usual = keywords((option for option in optional if option.name not in others), "Settings")
        variants = [definition(command.name, first + usual, result, docstring(command.about, required + optional))]
        for option in (option for option in optional if option.name in others):
            chosen = f"{option.name}: {'Literal[True]' if option.kind == 'switch' else type_of(option)}"
            variants.append(definition(command.name, [*first, "*", chosen, "**options: Any"], others[option.name]))
    return "\n".join("@overload\n" * (len(variants) > 1) + variant for variant in variants)


def variant_for_step(command: Command, step: Command, first: list[str], result: str) -> str:
    names = ", ".join(map(quoted, dict.fromkeys([step.path[-1], step.name])))
    options = keywords(step.arguments, class_name(command, "Options"))
    parameters = [*first, f"{command.selector}: Literal[{names}]", *options]
    return definition(command.name, parameters, result, docstring(step.about, step.arguments))


def members(parent: Command, as_methods: bool, classes: list[str]) -> str:
    """The stubs of the commands under `parent`. Adds the classes that they need to `classes`."""
    stubs = []
    for command in (command for command in parent.commands if command.has_methods or not as_methods):
        if command.is_group:
            name = class_name(command, "Methods" if as_methods else "Functions")
            body = f"{as_literal(command.about + '.')}\n\n{members(command, as_methods, classes)}"
            classes.append(f"class {name}:\n{indented(body)}")
            stubs.append(f"{command.name}: {name}")
            continue
        if command.selector and not as_methods:
            classes.append(typed_dictionary(class_name(command, "Options"), "Settings", command.optional))
        stubs.append(function(command, as_methods, in_class=as_methods or parent is not LIMNO))
    return "\n\n".join(stubs)


def text() -> str:
    classes = [typed_dictionary("Settings", "TypedDict", SETTINGS)]
    functions = members(LIMNO, False, classes)
    methods = f"class TableCommands(TableReference):\n{indented(members(LIMNO, True, classes))}"
    names = "".join(f"    {quoted(command.name)},\n" for command in LIMNO.commands)
    return "\n\n".join([f"{HEADER}\n__all__ = [\n{names}]", *classes, functions, methods]) + "\n"


if __name__ == "__main__":
    STUBS.write_text(text(), encoding="utf-8", newline="\n")
