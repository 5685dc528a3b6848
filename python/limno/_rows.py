"""Rows that come out: as an Arrow stream, or as the frame of a library that is installed."""

import importlib
from collections.abc import Generator, Iterator
from contextlib import closing
from typing import TYPE_CHECKING, Any, NoReturn

from . import _engine, _html
from ._errors import engine_errors
from ._progress import Progress, ProgressSetting
from ._results import Record
from ._tasks import events

if TYPE_CHECKING:
    import pandas  # type: ignore[import-untyped, import-not-found, unused-ignore]
    import polars  # type: ignore[import-not-found, unused-ignore]
    import pyarrow  # type: ignore[import-untyped, import-not-found, unused-ignore]

PREVIEW_ROWS = 20


class Rows:
    """Rows that are computed each time that they are read, always from the same versions of their tables.

    Any library that reads `__arrow_c_stream__` takes them a batch at a time, so they need not fit in memory.
    """

    __module__ = "limno"

    def __init__(self, plan: _engine.Plan, total: int | None, progress: ProgressSetting) -> None:
        self._plan = plan
        self._total = total
        self._progress = progress

    def __reduce__(self) -> NoReturn:
        raise TypeError("Rows cannot be pickled; send the Table, or the result of to_arrow()")

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        return self._plan.columns()

    @property
    def schema(self) -> "pyarrow.Schema":
        """The columns and their types. It needs pyarrow."""
        return _library("pyarrow").schema(self)

    def to_arrow(self) -> "pyarrow.Table":
        """All the rows, as a table of pyarrow."""
        return _library("pyarrow").table(self._computed())

    def to_batches(self) -> Iterator["pyarrow.RecordBatch"]:
        """The rows a batch at a time. It needs pyarrow."""
        pyarrow = _library("pyarrow")
        with closing(self._batches()) as batches:
            for batch in batches:
                yield pyarrow.RecordBatchReader.from_stream(_ComputedRows(self._plan, [batch])).read_next_batch()

    def to_polars(self) -> "polars.DataFrame":
        """All the rows, as a frame of Polars."""
        frame: polars.DataFrame = _library("polars").DataFrame(self._computed())
        return frame

    def to_pandas(self, **options: Any) -> "pandas.DataFrame":
        """All the rows, as a frame of pandas. It needs pyarrow, whose `Table.to_pandas` gets the options.

        Whole numbers with nulls among them get a type such as `Int64`, since floats would round the large ones.
        """
        pandas, pyarrow = _library("pandas"), _library("pyarrow")
        table = self.to_arrow()
        if options:
            return table.to_pandas(**{"integer_object_nulls": True, **options})
        has_gaps = {
            position: column
            for position, column in enumerate(table.columns)
            if pyarrow.types.is_signed_integer(column.type) and column.null_count
        }
        for position, column in has_gaps.items():
            table = table.set_column(position, table.field(position), column.fill_null(0))
        frame = table.to_pandas(integer_object_nulls=True)
        for position, column in has_gaps.items():
            nullable = pandas.api.types.pandas_dtype(f"Int{column.type.bit_width}")
            frame.isetitem(position, nullable.__from_arrow__(column))
        return frame

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        with engine_errors():
            return self._plan.stream()

    def __arrow_c_schema__(self) -> object:
        with engine_errors():
            return self._plan.schema()

    def __repr__(self) -> str:
        return f"<limno.{type(self).__name__} with the columns {self.columns}>"

    def _repr_html_(self) -> str:
        return _html.block(self._preview())

    def _batches(self) -> Generator[_engine.Batch, None, None]:
        with closing(events(lambda: _engine.start_reading(self._plan), Progress(self._progress))) as computed:
            for _, batch in computed:
                yield batch

    def _computed(self) -> "_ComputedRows":
        """Computing here, and not inside another library, lets errors and Ctrl-C through as they are."""
        return _ComputedRows(self._plan, list(self._batches()))

    def _preview(self) -> str:
        rows: list[tuple[str | None, ...]] = []
        with closing(self._batches()) as batches, engine_errors():
            while len(rows) <= PREVIEW_ROWS and (batch := next(batches, None)):
                rows += zip(*batch.texts(PREVIEW_ROWS + 1), strict=True)
        if len(rows) <= PREVIEW_ROWS:
            count = "1 row" if len(rows) == 1 else f"{len(rows)} rows"
        else:
            count = f"the first {PREVIEW_ROWS} " + (
                f"of {self._total:,} rows" if self._total else "rows; there are more"
            )
        return _html.table(self.columns, rows[:PREVIEW_ROWS]) + _html.paragraph(count)


class Diff(Rows):
    """The rows that differ.

    Attributes:
        added: How many rows only the new side has.
        removed: How many only the old side has.
        changed: How many have the same keys on both sides, and other values.
        schema_changes: The columns that differ.
    """

    __module__ = "limno"

    def __init__(self, rows: Rows, counts: Record) -> None:
        super().__init__(rows._plan, rows._total, rows._progress)
        self.added: int = counts.added
        self.removed: int = counts.removed
        self.changed: int = counts.changed
        self.schema_changes: list[Record] = counts.schema_changes
        self._summary = str(counts)

    def __repr__(self) -> str:
        return f"<limno.Diff: {self._summary}>"

    def _repr_html_(self) -> str:
        return _html.block(_html.paragraph(self._summary), self._preview())


class _ComputedRows:
    def __init__(self, plan: _engine.Plan, batches: list[_engine.Batch]) -> None:
        self._plan = plan
        self._batches = batches

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        with engine_errors():
            return self._plan.stream_of(self._batches)


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name != name:
            raise
        raise ModuleNotFoundError(f"this needs {name}: pip install {name}", name=name) from None
