"""How the radiowl command reports warnings and failures, and the status that it exits with."""

import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from radiowl.compiling import NOTICE, on_compiling
from radiowl.errors import InputError, RadiowlWarning

from .failures import RunError

FAILED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 1, 2, 3, 130


@contextmanager
def reporting() -> Iterator[None]:
    """Print warnings and foreseen failures as plain lines, and exit with the right status."""
    default = warnings.showwarning

    def show(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        if issubclass(category, RadiowlWarning):
            print(f"Warning: {message}", file=sys.stderr, flush=True)
        else:
            default(message, category, filename, lineno, file, line)

    warnings.showwarning = show
    for stream in (sys.stdout, sys.stderr):  # A job's locale may lack ℓ and σ.
        getattr(stream, "reconfigure", dict)(errors="replace")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # A wall-time limit is a Ctrl-C.
    try:
        with on_compiling(lambda: print(NOTICE, file=sys.stderr, flush=True)):
            yield
    except (InputError, RunError, OSError, MemoryError) as error:
        print(f"Error: {str(error) or 'Out of memory. See radiowl plan.'}", file=sys.stderr)
        sys.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)
    except (KeyboardInterrupt, SystemExit) as stop:
        if isinstance(stop, SystemExit) and stop.code != INTERRUPTED:
            raise
        print(
            "Interrupted. Finished work is stored: run the same command to resume.",
            file=sys.stderr,
            flush=True,
        )
        os._exit(INTERRUPTED)  # Without waiting for threads that are deep in a transform.
