"""Runs a command, and makes a result of what it gives."""

import logging
import sys
from contextlib import closing
from typing import Any

from . import _engine
from ._command_line import CommandLine
from ._definitions import PROGRESS, Command
from ._errors import Error, engine_errors
from ._frames import read_frame
from ._progress import Progress, ProgressSetting, logger
from ._results import Record, Records, from_json
from ._rows import Diff, Rows
from ._tasks import events

LEVELS = {"info": logging.INFO, "warning": logging.WARNING, "error": logging.ERROR}


def call(command: Command, values: dict[str, Any]) -> Any:
    setting: ProgressSetting = values.pop(PROGRESS.name, None)
    if setting is None and values.get("quiet"):
        setting = False
    progress = Progress(setting)
    line = CommandLine(command, values)
    frames = _read_frames(line, progress)
    result: Any = None
    try:
        with closing(events(lambda: _engine.start_command(line.words, frames), progress)) as given:
            for event in given:
                match event:
                    case ("message", level, text):
                        progress.clear()
                        _log(LEVELS.get(level, logging.DEBUG), text, is_verbose=bool(values.get("verbose")))
                    case ("value", text, printed):
                        result = from_json(text, printed, " ".join(command.path))
                    case ("text", text):
                        result = result + text if isinstance(result, str) else text
                    case ("rows", plan, total):
                        # A limit is no part of the total.
                        rows = Rows(plan, total if values.get("limit") is None else None, setting)
                        result = Diff(rows, result) if command.path == ("diff",) else rows
    except Error as error:
        error.result = result
        if isinstance(result, Record | Records) and result._text and sys.version_info >= (3, 11):
            error.add_note(result._text)
        raise
    return result


def _read_frames(line: CommandLine, progress: Progress) -> dict[str, _engine.Frame]:
    if not line.frames:
        return {}
    # A stream that can be read only once is not spent on a misspelt option.
    with engine_errors():
        _engine.check_command(line.words)
    try:
        return {name: read_frame(name, frame, progress.update) for name, frame in line.frames.items()}
    except BaseException:
        progress.clear()
        raise


def _log(level: int, text: str, is_verbose: bool) -> None:
    if is_verbose and not logger.isEnabledFor(level):
        print(text, file=sys.stderr)
    else:
        logger.log(level, "%s", text)
