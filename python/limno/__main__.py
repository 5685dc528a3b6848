"""The `limno` command."""

import signal
import sys

from . import _engine


def main() -> int:
    # The engine sees to Ctrl-C. Python's handler would add a traceback afterwards.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    return _engine.main(["limno", *sys.argv[1:]])


if __name__ == "__main__":
    sys.exit(main())
