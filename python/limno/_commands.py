"""The functions and methods that stand for commands. `_commands.pyi` spells them out for editors."""

from ._command_line import TableReference
from ._definitions import LIMNO
from ._functions import members

TableCommands = type("TableCommands", (TableReference,), members(LIMNO, as_methods=True))

_functions = members(LIMNO, as_methods=False)
globals().update(_functions)
__all__ = list(_functions)
