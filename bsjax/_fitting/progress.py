"""The progress line that a long fit shows on standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

from tqdm import tqdm

_QUIET_SECONDS = 5.0  # the default wait before showing progress, so that quick fits print nothing


class _StandardError:
    """A writer to standard error that never fails, even if the stream is absent or broken."""

    def write(self, text: str) -> None:
        with contextlib.suppress(AttributeError, ValueError, OSError):
            sys.stderr.write(text)
            sys.stderr.flush()


@contextlib.contextmanager
def progress_line(is_wanted: bool | None) -> Iterator[Callable[[Any, Any], None]]:
    """Yield a function `report(steps, objective)` that updates a progress line.

    The line shows at once if `is_wanted` is True, never if False, and after five seconds if None.
    """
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
