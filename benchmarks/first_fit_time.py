"""Time that a new user waits for automatic fits, each measured in a new process.

JAX is in its default mode, and has no compilation cache. A case's docstring is its label in the
printed table.
"""

import argparse
import importlib
import subprocess
import sys
import tempfile
import time
from types import ModuleType

import numpy as np
import scipy.signal

from benchmarks import released


def _red_noise(rng: np.random.Generator, n: int) -> np.ndarray:
    return scipy.signal.lfilter([1], [1, -0.8], rng.normal(size=n))


def sunspots(bsjax: ModuleType) -> float:
    """The first `fit` of the sunspots"""
    y, start = sys.modules[f"{bsjax.__name__}.demo"].SUNSPOTS, time.perf_counter()
    bsjax.fit(y).log_likelihood.block_until_ready()
    return start


def readme(bsjax: ModuleType) -> float:
    """The README's example, from import to figure"""
    fit = bsjax.fit(sys.modules[f"{bsjax.__name__}.demo"].SUNSPOTS)
    repr((fit, fit.kernel.acf([0.0, 5.5, 11.0]), fit.predict([309, 310]).mean))
    with tempfile.TemporaryFile() as file:
        fit.plot().savefig(file)
    return -np.inf


def ten_series(bsjax: ModuleType) -> float:
    """Ten series of 100 to 3,000 values, five with a season and four with gaps, each printed"""
    rng, start = np.random.default_rng(0), time.perf_counter()
    for number, n in enumerate([100, 150, 240, 365, 500, 730, 1000, 1500, 2200, 3000]):
        y = _red_noise(rng, n) + number % 2 * 2 * np.exp(np.sin(2 * np.pi * np.arange(n) / 12))
        is_missing = (rng.random(n) < 0.05) & (number % 3 == 0)
        repr(bsjax.fit(np.where(is_missing, np.nan, y), progress=False))
    return start


def _second_fit(bsjax: ModuleType, lines: int) -> float:
    """Fit two series with this many spectral lines, and return when the second fit started."""
    rng, t = np.random.default_rng(0), np.arange(2000)
    for _ in range(2):
        turns = np.outer(t, rng.uniform(0.02, 0.48, lines)) + rng.random(lines)
        y, start = (
            _red_noise(rng, len(t)) + 2 * np.cos(2 * np.pi * turns).sum(1),
            time.perf_counter(),
        )
        bsjax.fit(y, progress=False).log_likelihood.block_until_ready()
    return start


def later(bsjax: ModuleType) -> float:
    """A later fit, n = 2,000"""
    return _second_fit(bsjax, 0)


def later_with_peaks(bsjax: ModuleType) -> float:
    """A later fit, n = 2,000, with ten spectral lines"""
    return _second_fit(bsjax, 10)


def long(bsjax: ModuleType) -> float:
    """A series of 1e6 values"""
    y, start = _red_noise(np.random.default_rng(0), 10**6), time.perf_counter()
    bsjax.fit(y, progress=False).log_likelihood.block_until_ready()
    return start


def _survey() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    x, waves = rng.uniform(0, 50, (3000, 2)), 0.3 * rng.standard_t(3, (2, 500))
    y = np.cos(x @ waves + rng.uniform(0, 2 * np.pi, 500)).sum(1) / 16 + 0.3 * rng.normal(size=3000)
    return x, y


def plane(bsjax: ModuleType) -> float:
    """3,000 points in a plane"""
    x, y = _survey()
    start = time.perf_counter()
    bsjax.fit(y, x=x, progress=False).log_likelihood.block_until_ready()
    return start


def plane_with_kernel(bsjax: ModuleType) -> float:
    """3,000 points in a plane, with a given kernel of 16 × 16 cubic B-splines"""
    x, y = _survey()
    start = time.perf_counter()
    knots = bsjax.uniform_knots(12, 3, lower=-0.5), bsjax.uniform_knots(12, 3)
    kernel = bsjax.TensorProductKernel(knots, degree=3)
    bsjax.fit(y, kernel, x=x, progress=False).log_likelihood.block_until_ready()
    return start


def uneven(bsjax: ModuleType) -> float:
    """1e5 uneven times"""
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 400_000, 100_000)
    fine = scipy.signal.lfilter([1], np.poly([0.95, 0.95]), rng.normal(size=400_001))
    y = np.interp(x, np.arange(len(fine)), fine / fine.std()) + 0.3 * rng.normal(size=len(x))
    start = time.perf_counter()
    bsjax.fit(y, x=x, progress=False).log_likelihood.block_until_ready()
    return start


# Each case returns the clock time at which its timing starts, or −inf to include the import.
_SERIES = sunspots, readme, ten_series, later, later_with_peaks, long
CASES = {case.__name__: case for case in (*_SERIES, plane, plane_with_kernel, uneven)}


def _run_here(name: str, is_released: bool) -> None:
    package = released.unpack() if is_released else "bsjax"
    before_import = time.perf_counter()
    importlib.import_module(f"{package}.demo")
    start = max(CASES[name](sys.modules[package]), before_import)
    print(time.perf_counter() - start)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; default all")
    parser.add_argument("--released", action="store_true", help="time the latest release too")
    parser.add_argument("--here", choices=["this", "released"], help="run one case in this process")
    options = parser.parse_args()
    if options.here:
        _run_here(options.cases[0], options.here == "released")
        return
    print("| Work | Seconds |" + " The release |" * options.released)
    print("|---|" + "---:|" * (1 + options.released))
    for name in options.cases or CASES:
        command = [sys.executable, "-m", "benchmarks.first_fit_time", name, "--here"]
        times = [
            f"{float(subprocess.check_output([*command, which])):.3g}"
            for which in ("this", "released")[: 1 + options.released]
        ]
        print(f"| {CASES[name].__doc__} | {' | '.join(times)} |", flush=True)


if __name__ == "__main__":
    main()
