"""A line on standard error that shows how a long fit is going."""

import sys
import time
from typing import Any, Self

_QUIET_SECONDS, _SECONDS_BETWEEN_LINES = 5.0, 0.5


class Progress:
    """Shown always, never, or for None once the fit has taken a while."""

    def __init__(self, is_wanted: bool | None) -> None:
        self._is_wanted, self._text = is_wanted, ""
        self._started: float | None = None
        self._last_shown: float | None = None

    def update(self, steps: Any, log_likelihood: Any) -> None:
        """Take note of the latest step."""
        self._text = f"bsjax: step {int(steps)}, objective {float(log_likelihood):.3f}"
        now = time.monotonic()
        self._started = self._started or now  # the time before is mostly compilation
        is_long = self._is_wanted is None and now - self._started > _QUIET_SECONDS
        is_due = self._last_shown is None or now - self._last_shown > _SECONDS_BETWEEN_LINES
        if (self._is_wanted or is_long) and is_due:
            self._last_shown = now
            print(f"\r{self._text:<60}", end="", file=sys.stderr, flush=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._last_shown is not None:
            print(f"\r{self._text:<60}", file=sys.stderr, flush=True)
