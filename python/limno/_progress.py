"""Shows how far long work has come: in a notebook's cell, on a terminal's last line, or now and then in the log."""

import logging
import sys
import time
from collections.abc import Callable
from typing import Any

# Quick work shows nothing.
FIRST_SECONDS = 0.6
DISPLAY_SECONDS = 0.2
LOG_SECONDS = 30.0

ProgressSetting = bool | Callable[[int], object] | None
logger = logging.getLogger("limno")


class Progress:
    def __init__(self, setting: ProgressSetting) -> None:
        self._setting = setting
        self._started = time.monotonic()
        self._next = self._started + FIRST_SECONDS
        self._cell: Any = None
        self._line_width = 0

    def update(self, rows: int) -> None:
        now = time.monotonic()
        if self._setting is False or now < self._next:
            return
        self._next = now + DISPLAY_SECONDS
        text = f"{now - self._started:.0f} s, {rows:,} {'row' if rows == 1 else 'rows'} read"
        if callable(self._setting):
            self._setting(rows)
        elif _is_in_notebook():
            self._show_in_cell({"text/plain": text})
        elif sys.stderr and (self._setting or sys.stderr.isatty()):
            self._line_width = max(self._line_width, len(text))
            print(f"\r{text:{self._line_width}}", end="", file=sys.stderr, flush=True)
        else:
            self._next = now + LOG_SECONDS
            if now - self._started >= LOG_SECONDS:
                logger.info("%s", text)

    def clear(self) -> None:
        if self._cell:
            self._show_in_cell({"text/plain": ""})
        if self._line_width:
            print("\r" + " " * self._line_width, end="\r", file=sys.stderr, flush=True)
            self._line_width = 0

    def _show_in_cell(self, content: dict[str, str]) -> None:
        if self._cell:
            self._cell.update(content, raw=True)
        else:
            self._cell = sys.modules["IPython.display"].display(content, raw=True, display_id=True)


def _is_in_notebook() -> bool:
    return "IPython.display" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")
