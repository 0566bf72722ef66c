"""Running chunks of NumPy work in threads. Results do not depend on the number of threads."""

import contextvars
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_Chunk = TypeVar("_Chunk")
_Result = TypeVar("_Result")

_MOST_THREADS = 8  # more threads would only wait for the global interpreter lock
_FEWEST_EACH = 2  # a thread is worth starting only for at least this many chunks
_AT_ONCE = 8  # chunks submitted per thread at a time, which bounds the results held in memory


def cores() -> int:
    """Return the number of cores that this process may run on, capped by `OMP_NUM_THREADS`."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # The variable may list a count for each level of nesting, of which the first applies.
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    is_limited = asked.isdecimal() and int(asked) > 0
    return min(usable or 1, int(asked)) if is_limited else usable or 1


def map_in_threads(
    function: Callable[[_Chunk], _Result], chunks: Sequence[_Chunk]
) -> Iterator[_Result]:
    """Yield `function(chunk)` for each chunk in order, using threads if there are enough chunks.

    The function must not call JAX, whose settings belong to the calling thread.
    """
    threads = min(cores(), _MOST_THREADS, len(chunks) // _FEWEST_EACH)
    if threads < 2:
        yield from map(function, chunks)
        return
    context = contextvars.copy_context()  # carries `np.errstate` into the threads
    with ThreadPoolExecutor(threads) as pool:
        for start in range(0, len(chunks), _AT_ONCE * threads):
            submitted = chunks[start : start + _AT_ONCE * threads]
            yield from pool.map(lambda chunk: context.copy().run(function, chunk), submitted)
