"""What a long fit is doing, on standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

from tqdm import tqdm

_QUIET_SECONDS = 5.0


class _StandardError:
    """Standard error, which may be absent, closed or a broken pipe. That is not worth a fit."""

    def write(self, text: str) -> None:
        with contextlib.suppress(AttributeError, ValueError, OSError):
            sys.stderr.write(text)
            sys.stderr.flush()


@contextlib.contextmanager
def progress_line(is_wanted: bool | None) -> Iterator[Callable[[Any, Any], None]]:
    """A function that shows the latest step and its objective. None waits for a long fit."""
    with tqdm(
        desc="preparing and compiling",
        bar_format="bsjax: {desc} ({elapsed})",
        file=_StandardError(),
        disable=is_wanted is False,
        delay=0 if is_wanted else _QUIET_SECONDS,
        miniters=0,
        mininterval=1,
    ) as line:

        def report(steps: Any, objective: Any) -> None:
            if not line.disable:  # a fit under a trace has no numbers to show
                line.set_description_str(f"step {steps}, objective {objective:.3f}", refresh=False)
                line.update()

        yield report
