"""Makes a function of each command, and a method for `Table` of each that works on a table."""

import inspect
from collections.abc import Callable
from inspect import Parameter
from types import MethodType
from typing import Any

from ._calls import call
from ._definitions import SETTINGS, Argument, Command, docstring
from ._errors import ArgumentError


class Group:
    """Commands under one name, as in `limno.tag.add` and `table.tag.add`."""

    def __init__(self, about: str, members: dict[str, Any]) -> None:
        self.__doc__ = about
        self._members = members
        vars(self).update(members)

    def __get__(self, table: object, owner: type) -> "Group":
        if table is None:
            return self
        bound = {
            name: member.__get__(table, owner) if isinstance(member, Group) else MethodType(member, table)
            for name, member in self._members.items()
        }
        return Group(self.__doc__ or "", bound)

    def __repr__(self) -> str:
        return f"<limno commands: {', '.join(self._members)}>"


def members(parent: Command, as_methods: bool) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for command in parent.commands:
        if command.has_methods or not as_methods:
            group = Group(f"{command.about}.", members(command, as_methods)) if command.is_group else None
            found[command.name] = group or _function(command, as_methods)
    return found


def _function(command: Command, as_method: bool) -> Callable[..., Any]:
    required = command.required(as_method)
    optional = [*command.optional, *command.inherited, *SETTINGS]

    def function(*given: Any, **options: Any) -> Any:
        if not (as_method and command.table):
            return call(command, _bind(command, required, given, options))
        table, *others = given
        if command.table.name in options:
            raise ArgumentError(f"`{command.table.name}` is this table already")
        values = _bind(command, required, tuple(others), options)
        return call(command, {**table._settings, **values, command.table.name: table})

    function.__name__ = command.name
    function.__qualname__ = ".".join(["Table"] * as_method + [*command.path[:-1], command.name])
    function.__module__ = "limno"
    function.__doc__ = docstring(command.about, required + optional) + _choices(command)
    parameters = [Parameter("self", Parameter.POSITIONAL_ONLY)] * as_method
    parameters += [_parameter(argument, Parameter.POSITIONAL_OR_KEYWORD) for argument in required]
    parameters += [_parameter(argument, Parameter.KEYWORD_ONLY) for argument in optional]
    parameters += [Parameter("options", Parameter.VAR_KEYWORD)] * bool(command.selector)
    vars(function)["__signature__"] = inspect.Signature(parameters)
    function.__annotations__ = {}
    return function


def _parameter(argument: Argument, kind: Any) -> Parameter:
    return Parameter(argument.name, kind, default=Parameter.empty if argument.is_required else argument.default)


def _choices(command: Command) -> str:
    """The options of each step, for the docstring of `apply`."""
    inner = command.commands if command.selector else ()
    return "".join(f"\n\n{docstring(f'{each.path[-1]}: {each.about}', each.arguments)}" for each in inner)


def _bind(
    command: Command, required: list[Argument], given: tuple[Any, ...], options: dict[str, Any]
) -> dict[str, Any]:
    names = [argument.name for argument in required]
    called = ".".join(command.path)
    if len(given) > len(names):
        raise ArgumentError(f"{called} takes by position only: {', '.join(names) or 'nothing'}", "name the options")
    values = dict(zip(names, given, strict=False))
    for name in values.keys() & options.keys():
        raise ArgumentError(f"`{name}` is given twice")
    values |= options
    for argument in required:
        if argument.is_required and values.get(argument.name) is None:
            raise ArgumentError(f"{called} needs `{argument.name}`")
    return values
