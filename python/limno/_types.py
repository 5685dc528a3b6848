"""The types that the stubs use."""

import datetime
import decimal
import os
from typing import Any, Protocol, TypeAlias

from ._command_line import TableReference


class ArrowStream(Protocol):
    """A frame of pandas, Polars, pyarrow or DuckDB, or anything else that has Arrow's PyCapsule interface."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


class LazyFrame(Protocol):
    """A query of Polars."""

    def collect_batches(self) -> Any: ...


StrPath: TypeAlias = str | os.PathLike[str]
TableLike: TypeAlias = StrPath | TableReference
Source: TypeAlias = TableLike | ArrowStream | LazyFrame
Value: TypeAlias = StrPath | float | decimal.Decimal | datetime.date | datetime.timedelta
