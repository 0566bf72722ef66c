"""Timing and memory tools, and the command lines that the benchmarks share."""

import argparse
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def once(call: Callable[[], Any]) -> float:
    """Time one call in seconds. A first call includes compilation."""
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def race(*calls: Callable[[], Any], rounds: int = 7) -> list[float]:
    """Return the median seconds of each call, after a warm-up.

    The calls take turns, so that a drift in the machine's speed affects all of them equally.
    """
    for call in calls:
        once(call)
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(rounds):
        for call, call_times in zip(calls, times, strict=True):
            call_times.append(once(call))
            # A quick call that follows a slow one starts with cold caches and sleeping threads.
            call_times.extend(once(call) for _ in range(8 if call_times[-1] < 0.05 else 0))
    return [statistics.median(call_times) for call_times in times]


def compiled(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    """Return a call of `function` under `jit`, with its arguments traced and on the device."""
    jitted, on_device = jax.jit(function), jax.device_put(arguments)
    return lambda: jitted(*on_device)


def peak_gigabytes() -> float:
    """Peak memory so far, of the device if it reports one, and otherwise of this process."""
    stats = jax.devices()[0].memory_stats()
    if stats and "peak_bytes_in_use" in stats:
        return stats["peak_bytes_in_use"] / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def duration(seconds: float) -> str:
    """Format a time to three digits, in seconds or milliseconds."""
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def report(work: str, measured: str, comparison: str = "") -> None:
    """Print one row of the Markdown table."""
    print(f"| {work} | {measured} | {comparison} |", flush=True)


def main(module: str, cases: list[Callable[[], None]]) -> None:
    """Run the cases named on the command line, or all cases, and print a Markdown table.

    Each case runs in a new process, so that its peak memory and compilation time do not depend on
    the cases before it.
    """
    by_name = {case.__name__: case for case in cases}
    parser = argparse.ArgumentParser(prog=f"python -m {module}")
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(by_name)}; default all")
    parser.add_argument("--here", action="store_true", help="run in this process")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(by_name):
        parser.error(f"unknown cases: {', '.join(sorted(unknown))}")
    if not options.here:
        print("| Work | Measured | Comparison |\n|---|---|---|", flush=True)
    for name in options.cases or by_name:
        if options.here:
            jax.config.update("jax_enable_x64", True)
            by_name[name]()
        else:
            subprocess.run([sys.executable, "-m", module, "--here", name], check=True)


def run_cases(cases: list[Callable[[], dict[str, Any]]], description: str | None) -> None:
    """Run the cases named on the command line, or all, in this process and print the results."""
    by_name = {case.__name__: case for case in cases}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(by_name)}; default all")
    for name in parser.parse_args().cases or by_name:
        start, results = time.perf_counter(), by_name[name]()
        print(f"{name}, in {time.perf_counter() - start:.0f} s")
        with np.printoptions(precision=6, suppress=True, linewidth=100):
            print(*(f"  {key}: {value}" for key, value in results.items()), sep="\n", flush=True)
