"""The exceptions: one for each exit code of the command."""

import difflib
import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from . import _engine


class Error(Exception):
    """A failure of limno.

    Attributes:
        message: What went wrong, and where.
        hint: What to try next, if that is known.
        exit_code: The code that the command would have ended with.
        result: What the command gave before it failed, such as the results of a check.
    """

    __module__ = "limno"
    exit_code = 1

    def __init__(self, message: str, hint: str | None = None) -> None:
        super().__init__(message)
        self.message = message
        self.hint = hint
        self.result: Any = None

    def __str__(self) -> str:
        return f"{self.message}\nhint: {self.hint}" if self.hint else self.message


class OperationError(Error):
    """Exit code 1: the data does not fit, something is not found, or storage or a server failed."""

    __module__ = "limno"


class UsageError(Error):
    """Exit code 2: an option, an expression, a column's name or a file of rules or steps is wrong."""

    __module__ = "limno"
    exit_code = 2


class CheckError(Error):
    """Exit code 3: a check or a verification failed."""

    __module__ = "limno"
    exit_code = 3


class ConflictError(Error):
    """Exit code 4: other writers kept winning. Nothing was committed, and it is safe to try again."""

    __module__ = "limno"
    exit_code = 4


class ArgumentError(UsageError, TypeError):
    """A call that does not fit the function's signature."""


def unknown(what: str, name: object, known: Iterable[str]) -> ArgumentError:
    known = list(known)
    near = difflib.get_close_matches(str(name), known, n=1)
    hint = f"did you mean `{near[0]}`?" if near else f"choose from {', '.join(known)}"
    return ArgumentError(f"there is no {what} `{name}`", hint)


@contextmanager
def engine_errors() -> Iterator[None]:
    """Raises the extension module's failures as the classes above."""
    try:
        yield
    except _engine.Failure as failure:
        told = json.loads(failure.args[0])
        kinds = {kind.exit_code: kind for kind in (UsageError, CheckError, ConflictError)}
        raise kinds.get(told["exit_code"], OperationError)(told["message"], told["hint"]) from None
