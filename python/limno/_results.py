"""The results of commands: what `--format json` prints, as dictionaries and lists."""

import json
from collections.abc import Callable, Iterable
from typing import Any

from . import _html

MOST_SHOWN = 100


class Record(dict[str, Any]):
    """A result. Its fields are both keys and attributes, and `str` gives what the command prints."""

    __module__ = "limno"
    _text = ""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"there is no field `{name}`; there are {', '.join(self)}")
        return self[name]

    def __dir__(self) -> Iterable[str]:
        return [*super().__dir__(), *self]

    def __str__(self) -> str:
        return self._text or repr(self)

    def _repr_html_(self) -> str:
        if self._text:
            return _html.block(_html.preformatted(self._text))
        fields = {**self, "commits": "\n".join(map(_commit_line, self["commits"]))} if _is_outcome(self) else self
        return _html.block(_html.table(["field", "value"], fields.items()))


class Records(list[Record]):
    """A list of results. `str` gives what the command prints."""

    __module__ = "limno"
    _text = ""
    _command = ""

    def __str__(self) -> str:
        return self._text or repr(self)

    def _repr_html_(self) -> str:
        view = VIEWS.get(self._command, dict)
        rows = [view(record) for record in self[:MOST_SHOWN]]
        names = list(dict.fromkeys(name for row in rows for name in row))
        count = f"the first {MOST_SHOWN} of {len(self):,}" if len(self) > MOST_SHOWN else "" if self else "none"
        return _html.block(_html.table(names, (map(row.get, names) for row in rows)), _html.paragraph(count))


def from_json(text: str, printed: str, command: str) -> Any:
    value = json.loads(text, object_pairs_hook=Record)
    if isinstance(value, list):
        value = Records(value)
        value._command = command
    if isinstance(value, Record | Records):
        value._text = printed.rstrip("\n")
    return value


def _is_outcome(record: Record) -> bool:
    return "committed" in record and "commits" in record


def _commit_line(commit: Record) -> str:
    return f"v{commit.version}  {commit.summary}"


def _commit_row(commit: Record) -> dict[str, object]:
    return {
        "version": commit.version,
        "timestamp": commit.timestamp,
        "rows": commit.rows,
        "what was done": commit.summary + ("" if commit.readable else " [vacuumed]"),
        "message": commit.message or "",
        "tags": ", ".join(commit.tags),
        "failed checks": ", ".join(check.name for check in commit.checks if not check.passed),
    }


def _check_row(result: Record) -> dict[str, object]:
    began = "" if result.began_with is None else f"; since version {result.first_failing_version}: {result.began_with}"
    return {
        "": "ok" if result.passed else "warn" if result.on_fail == "warn" else "FAIL",
        "table": f"{result.table}@v{result.version}",
        "rule": result.name,
        "failing": result.failing_rows,
        "of": result.checked_rows,
        "found": result.detail + began,
        "examples": result.examples or "",
    }


# For the commands whose records have more fields than a table has room for.
VIEWS: dict[str, Callable[[Record], dict[str, object]]] = {"history": _commit_row, "check": _check_row}
