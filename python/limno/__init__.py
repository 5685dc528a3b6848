"""Load files and data frames into Delta tables, clean them in recorded transactions, and read any version.

Every command of `limno` is a function here, and a method of `Table` if it works on one. Options are the flags with
underscores, and results are those of `--format json`.

    limno.ingest("inbox/*.csv", "lake/raw", on_bad_row="quarantine")
    table = limno.Table("lake/raw")
    table.apply("fill", columns=["power"], method="linear", order_by=["ts"])
    frame = table.to_pandas()
"""

import os as _os
import typing as _typing

from . import _engine
from ._commands import *  # noqa: F403
from ._engine import __version__ as __version__
from ._errors import CheckError as CheckError
from ._errors import ConflictError as ConflictError
from ._errors import Error as Error
from ._errors import OperationError as OperationError
from ._errors import UsageError as UsageError
from ._results import Record as Record
from ._results import Records as Records
from ._rows import Diff as Diff
from ._rows import Rows as Rows
from ._table import Table as Table

if hasattr(_os, "register_at_fork"):
    _os.register_at_fork(after_in_child=_engine.after_fork)

if not _typing.TYPE_CHECKING:
    # `from limno import *` must not replace the builtin.
    __all__ = [name for name in dir() if not name.startswith("_") and name != "property"]
