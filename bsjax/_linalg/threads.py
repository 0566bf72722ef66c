"""Sharing chunks of NumPy work between cores. Results do not depend on how many there are."""

import contextvars
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_Chunk = TypeVar("_Chunk")
_Result = TypeVar("_Result")

_MOST_THREADS = 8  # more would wait for the interpreter's lock
_FEWEST_EACH = 2  # chunks, for a thread to be worth starting
_AT_ONCE = 8  # chunks for each thread whose results are held together


def cores() -> int:
    """How many this process may use: those that it can run on, or fewer by `OMP_NUM_THREADS`."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()  # a list is for nesting
    is_limited = asked.isdecimal() and int(asked) > 0
    return min(usable or 1, int(asked)) if is_limited else usable or 1


def map_in_threads(
    function: Callable[[_Chunk], _Result], chunks: Sequence[_Chunk]
) -> Iterator[_Result]:
    """As `map`. The function must not call JAX, whose settings belong to the calling thread."""
    threads = min(cores(), _MOST_THREADS, len(chunks) // _FEWEST_EACH)
    if threads < 2:
        yield from map(function, chunks)
        return
    context = contextvars.copy_context()  # holds NumPy's handling of errors
    with ThreadPoolExecutor(threads) as pool:
        for start in range(0, len(chunks), _AT_ONCE * threads):
            some = chunks[start : start + _AT_ONCE * threads]
            yield from pool.map(lambda chunk: context.copy().run(function, chunk), some)
