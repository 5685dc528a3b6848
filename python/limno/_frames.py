"""Data frames and Arrow streams as inputs. No library is imported here: one that is not loaded made no frame."""

import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from . import _engine
from ._errors import Error, OperationError, engine_errors

# So much of a stream is kept in memory, and the rest in a temporary file.
STREAM_BYTES = 32 << 20


def is_frame(value: object) -> bool:
    return hasattr(value, "__arrow_c_stream__") or _is_instance(value, "polars", "LazyFrame")


def read_frame(reference: str, frame: Any, report: Callable[[int], None]) -> _engine.Frame:
    """Reads it once, to its end."""
    raised: list[BaseException] = []
    try:
        capsule = _as_stream(frame, raised).__arrow_c_stream__()
    except Exception as cause:
        raise OperationError(f"{reference} cannot be read: {type(cause).__name__}: {cause}") from cause
    try:
        with engine_errors():
            return _engine.read_frame(capsule, sys.maxsize if _is_in_memory(frame) else STREAM_BYTES, report)
    except Error as error:
        original = raised[0] if raised else None
        if original and not isinstance(original, Exception):
            raise original from None
        # A stream of another library tells of an exception only in words.
        if "KeyboardInterrupt" in error.message:
            raise KeyboardInterrupt from None
        problem = f"{type(original).__name__}: {original}" if original else error.message
        raise type(error)(f"{reference} cannot be read: {problem}", error.hint) from original


def _as_stream(frame: Any, raised: list[BaseException]) -> Any:
    if _is_instance(frame, "pandas", "DataFrame"):
        frame = _with_index_as_columns(frame)
        _refuse_kinds(frame.dtypes.items(), "period", "convert it with .dt.to_timestamp() or .astype(str)")
        return frame
    if _is_instance(frame, "polars", "DataFrame") or _is_instance(frame, "polars", "LazyFrame"):
        _refuse_kinds(frame.collect_schema().items(), "Object", "convert it to one of Polars' own types")
    if _is_instance(frame, "polars", "LazyFrame"):
        return frame.collect_batches()
    if _is_instance(frame, "pyarrow", "RecordBatchReader"):
        return sys.modules["pyarrow"].RecordBatchReader.from_batches(frame.schema, _noting_failure(frame, raised))
    return frame


def _refuse_kinds(columns: Iterable[tuple[object, object]], kind: str, remedy: str) -> None:
    """For the types that reach Arrow as numbers or bytes which mean nothing without their library."""
    for name, dtype in columns:
        if str(dtype).startswith(kind):
            raise TypeError(f"no table can hold the column `{name}`, of the type {dtype}; {remedy}")


def _is_instance(value: object, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _is_in_memory(frame: object) -> bool:
    """Whether keeping all its batches takes no more memory. A relation of DuckDB has a length, but is computed."""
    return hasattr(type(frame), "__len__") and not _is_instance(frame, "duckdb", "DuckDBPyRelation")


def _with_index_as_columns(frame: Any) -> Any:
    """Row numbers without a name are no data, also when a filter has left gaps in them. Any other index is,
    unless a column repeats it.
    """
    names = list(frame.index.names)
    if names == [None] and (frame.index.dtype.kind in "iu" or not len(frame)):
        return frame.reset_index(drop=True)
    for name in (name for name in names if name is not None and name in frame.columns):
        if frame.index.get_level_values(name).equals(sys.modules["pandas"].Index(frame[name])):
            return _with_index_as_columns(frame.reset_index(name, drop=True))
    return frame.reset_index()


def _noting_failure(batches: Any, raised: list[BaseException]) -> Iterator[object]:
    """Keeps the exception of a generator, which cannot pass through a C stream.

    A batch there has no types of its own, so one of other types than its stream's would have its bits misread.
    """
    while True:
        try:
            batch = batches.read_next_batch()
            if (batch.schema.names, batch.schema.types) != (batches.schema.names, batches.schema.types):
                found, declared = (
                    str(schema.remove_metadata()).split("\n") for schema in (batch.schema, batches.schema)
                )
                raise TypeError(f"a batch has the columns {found}, and its stream declares {declared}")
        except StopIteration:
            return
        except BaseException as exception:
            raised.append(exception)
            raise
        yield batch
