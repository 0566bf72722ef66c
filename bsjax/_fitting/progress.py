"""What a long fit is doing, on standard error.

A terminal or a notebook gets one line, which is rewritten. A log gets whole lines, ever further
apart. A thread keeps the time, so that a wait for the compiler shows too.
"""

import contextlib
import sys
import threading
import time
from typing import Any, Self

_QUIET_SECONDS = 5.0
_QUIET_SECONDS_IN_LOG = 30.0
_TICK = 0.5
_FIRST_GAP_IN_LOG = 10.0
_WIDTH = 60
# Of a stream that is absent, closed, a broken pipe or a full disk. None is worth losing a fit for.
_STREAM_ERRORS = AttributeError, ValueError, OSError


def _is_live(stream: Any) -> bool:
    """Whether a carriage return goes back to the start of the line."""
    if type(stream).__module__.startswith("ipykernel"):
        return True
    with contextlib.suppress(*_STREAM_ERRORS):
        return stream.isatty()
    return False


class Progress:
    """Shown always, never, or for None once the fit has taken a while."""

    def __init__(self, is_wanted: bool | None) -> None:
        self._stream = sys.stderr
        self._is_live = _is_live(sys.stderr)
        self._is_wanted = is_wanted
        self._text = "preparing and compiling"
        self._is_shown = False
        self._started = time.monotonic()
        self._ended = threading.Event()
        self._clock = threading.Thread(target=self._keep_time, daemon=True)

    def update(self, steps: Any, log_likelihood: Any) -> None:
        """Take note of the latest step."""
        if self._is_wanted is not False:  # a fit under a trace has no numbers to show
            self._text = f"step {int(steps)}, objective {float(log_likelihood):.3f}"

    def _show(self, end: str = "") -> None:
        line = f"bsjax: {self._text} ({time.monotonic() - self._started:.0f} s)"
        self._is_shown = True
        with contextlib.suppress(*_STREAM_ERRORS):
            self._stream.write(f"\r{line:<{_WIDTH}}{end}" if self._is_live else f"{line}\n")
            self._stream.flush()

    def _keep_time(self) -> None:
        gap = _TICK if self._is_live else _FIRST_GAP_IN_LOG
        quiet = _QUIET_SECONDS if self._is_live else _QUIET_SECONDS_IN_LOG
        wait = gap if self._is_wanted else quiet
        while not self._ended.wait(wait):
            self._show()
            wait = gap if self._is_live else 2 * wait

    def __enter__(self) -> Self:
        if self._is_wanted:
            self._show()
        if self._is_wanted is None or self._is_wanted:
            self._clock.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        if self._clock.ident is not None:
            self._clock.join()
        if self._is_shown:
            self._show("\n")
