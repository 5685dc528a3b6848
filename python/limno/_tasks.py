"""Waits for the engine a moment at a time, so that Python sees signals, and shows progress meanwhile."""

from collections.abc import Callable, Generator
from typing import Any

from . import _engine
from ._errors import engine_errors
from ._progress import Progress

POLL_MILLISECONDS = 100


def events(start: Callable[[], _engine.Task], progress: Progress) -> Generator[tuple[Any, ...], None, None]:
    """The events of some work. An exception in the waiting, or closing the generator, interrupts the work."""
    with engine_errors():
        task = start()
        try:
            while (event := task.poll(POLL_MILLISECONDS)) != ("finished",):
                progress.update(task.rows_read())
                if event:
                    yield event
        finally:
            task.stop()
            progress.clear()
