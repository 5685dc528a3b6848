"""A table, at one version or following its newest."""

import datetime
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from . import _commands, _html
from ._definitions import SETTINGS
from ._errors import unknown
from ._types import StrPath

if TYPE_CHECKING:
    import pandas  # type: ignore[import-untyped, import-not-found, unused-ignore]
    import polars  # type: ignore[import-not-found, unused-ignore]
    import pyarrow  # type: ignore[import-untyped, import-not-found, unused-ignore]
    from typing_extensions import Unpack


class Table(_commands.TableCommands):
    """A Delta table. Each command that works on a table is a method, and `show` chooses rows and columns.

    Opened at no version, it follows the newest.

    Args:
        path: A folder or URL, which may end in @v12, @TIME or @TAG.
        version_as_of: Stay at this version.
        timestamp_as_of: Stay at the version that was the newest at this time, date or "2 hours ago".
        tag: Read the version with this tag.
        settings: What every method is to be called with, such as `storage_option` or `memory_limit`.
    """

    __module__ = "limno"

    def __init__(
        self,
        path: StrPath,
        *,
        version_as_of: int | None = None,
        timestamp_as_of: str | datetime.date | None = None,
        tag: str | None = None,
        **settings: "Unpack[_commands.Settings]",
    ) -> None:
        known = [setting.name for setting in SETTINGS]
        for name in settings.keys() - known:
            raise unknown("option", name, known)
        path = os.fspath(path)
        found = _commands.detail(
            path, version_as_of=version_as_of, timestamp_as_of=timestamp_as_of, tag=tag, **settings
        )
        if tag is not None:
            path += f"@{tag}"
        elif version_as_of is not None or timestamp_as_of is not None:
            path += f"@v{found.version}"
        self._path = path
        self._location: str = found.location
        self._is_relative = "://" not in path and not os.path.isabs(path)
        self._folder = os.getcwd() if self._is_relative else ""
        self._settings = dict(settings)

    @property
    def location(self) -> str:
        """Its absolute path, or its URL."""
        return self._location

    @property
    def version(self) -> int:
        """The version that it reads now."""
        return int(self.detail().version)

    @property
    def columns(self) -> list[str]:
        """The names of its columns."""
        return self.show().columns

    @property
    def schema(self) -> "pyarrow.Schema":
        """Its columns and their types. It needs pyarrow."""
        return self.show().schema

    def to_arrow(self) -> "pyarrow.Table":
        """All its rows, as a table of pyarrow."""
        return self.show().to_arrow()

    def to_batches(self) -> Iterator["pyarrow.RecordBatch"]:
        """Its rows a batch at a time. It needs pyarrow."""
        return self.show().to_batches()

    def to_pandas(self, **options: Any) -> "pandas.DataFrame":
        """All its rows, as a frame of pandas; see `Rows.to_pandas`."""
        return self.show().to_pandas(**options)

    def to_polars(self) -> "polars.DataFrame":
        """All its rows, as a frame of Polars."""
        return self.show().to_polars()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self.show().__arrow_c_stream__(requested_schema)

    def __arrow_c_schema__(self) -> object:
        return self.show().__arrow_c_schema__()

    def __repr__(self) -> str:
        return f"limno.Table({self._shown_path()!r})"

    def _repr_html_(self) -> str:
        return _html.block(_html.paragraph(f"{self._location}, version {self.version}"), self.show()._preview())

    def _shown_path(self) -> str:
        """A URL may have a signature in it, which its location has not."""
        return self._path if "?" not in self._path else self._location

    def _reference(self) -> str:
        """It stays the same table when the current folder changes."""
        has_moved = self._is_relative and os.getcwd() != self._folder
        return os.path.join(self._folder, self._path) if has_moved else self._path
