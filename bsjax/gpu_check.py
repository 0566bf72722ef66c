"""`python -m bsjax.gpu_check`: check the main calls on a GPU against the CPU, and time both."""

import argparse
import functools
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.signal

import bsjax
from bsjax._kernels.kernel import Kernel

__all__: list[str] = []

# The test kernel: a linear spline whose power falls across the whole band of a unit grid.
_KNOTS = np.linspace(-0.02, 0.52, 28, dtype=np.float32)
_POWERS = np.geomspace(10, 0.3, 26, dtype=np.float32)
_LATER_CALLS = 3  # timed after the first; the fewest whose median ignores one slow call
# How far two devices may differ in float32, as a fraction of a result's largest entry. A fit may
# differ more, since it can stop anywhere within its own tolerance of the optimum.
_ROUNDING_GAP, _OPTIMUM_GAP = 1e-3, 3e-2


class _Call(NamedTuple):
    """One call to check, and how far its results may differ between the CPU and the GPU."""

    function: Callable[[Kernel, Any], Any]  # takes a kernel and a series
    tolerance: float = _ROUNDING_GAP


class _Run(NamedTuple):
    """The results and the timings of one call on one device.

    The timings are in seconds: that of the first call, which compiles, and the median of the later
    calls.
    """

    results: list[np.ndarray]
    first: float  # seconds for the first call, which compiles
    later: float  # median seconds for the later calls


def _with_gradient(likelihood: Callable[[Kernel, Any], Any]) -> _Call:
    """Wrap `likelihood(kernel, y)` as a call for the GPU check that also returns its gradient.

    The gradient is with respect to the logarithms of the kernel's spline coefficients.
    """

    def value(factors: Any, kernel: Kernel, y: Any) -> Any:
        return likelihood(bsjax.SplineKernel(_KNOTS, factors * kernel.coefficients, degree=1), y)

    return _Call(functools.partial(jax.value_and_grad(value), np.ones_like(_POWERS)))


def _calls(length: int) -> dict[str, _Call]:
    """Return the bsjax calls to compare on the CPU and the GPU, for a series of this `length`.

    The dictionary's keys are the names to print.
    """
    times = np.sort(np.random.default_rng(0).uniform(0, length, length)).astype(np.float32)
    targets = np.linspace(0, length, 64, dtype=np.float32)
    vecchia = functools.partial(bsjax.vecchia_log_likelihood, x=times, noise=0.1)
    return {
        "acf": _Call(lambda kernel, y: kernel.acf(np.arange(1.0, 51)[:, None] * y[None])),
        "acf_grid": _Call(lambda kernel, y: kernel.acf_grid(50 * length)),
        "exact likelihood": _with_gradient(bsjax.gaussian_log_likelihood),
        "Whittle likelihood": _with_gradient(bsjax.whittle_log_likelihood),
        "Vecchia likelihood": _with_gradient(vecchia),
        "predict": _Call(lambda kernel, y: bsjax.predict(kernel, y, targets, noise=0.1)),
        "sample": _Call(lambda kernel, y: bsjax.sample(jax.random.key(0), kernel, length)),
        "fit": _Call(lambda kernel, y: bsjax.fit(y, kernel).kernel.acf_grid(50), _OPTIMUM_GAP),
    }


def _run(call: _Call, y: np.ndarray, device: Any) -> _Run:
    """Compile `call` for `device`, and time it there on the series `y`."""
    with jax.default_device(device):
        arguments = jax.device_put((bsjax.SplineKernel(_KNOTS, _POWERS, degree=1), y), device)
        function = jax.jit(call.function)
        seconds = []
        for _ in range(1 + _LATER_CALLS):
            start = time.perf_counter()
            results = jax.block_until_ready(function(*arguments))
            seconds.append(time.perf_counter() - start)
    on_host = [np.asarray(leaf) for leaf in jax.tree.leaves(results)]
    return _Run(on_host, seconds[0], statistics.median(seconds[1:]))


def _difference(actual: _Run, expected: _Run) -> float:
    """Return the largest difference between two runs' results, relative to each result's size.

    It is NaN if either run holds a NaN.
    """
    pairs = zip(actual.results, expected.results, strict=True)
    return float(
        np.max(
            [abs(result - reference).max() / abs(reference).max() for result, reference in pairs]
        )
    )


def _print_row(name: str, cells: Sequence[str]) -> None:
    print(f"{name:<20}" + "".join(f"{cell:>13}" for cell in cells), flush=True)


def _failures(length: int, cpu: Any, gpu: Any | None) -> list[str]:
    """Run each bsjax call on a test series of this `length`, on the CPU and on any GPU.

    Prints the timings. Returns the names of the calls whose results differ between the two devices
    by more than their tolerance, or are not finite.
    """
    noise = np.random.default_rng(1).normal(size=length)
    y = scipy.signal.lfilter([1], [1, -0.7], noise).astype(np.float32)
    on_gpu = ["GPU first", "GPU later", "difference"] if gpu else []
    _print_row(f"n = {length:,}", ["CPU first", "CPU later", *on_gpu])
    failed = []
    for name, call in _calls(length).items():
        runs = [_run(call, y, device) for device in (cpu, gpu) if device]
        difference = _difference(runs[-1], runs[0])
        cells = [
            cell for run in runs for cell in (f"{run.first:.2f} s", f"{run.later * 1e3:.1f} ms")
        ]
        _print_row(name, [*cells, f"{difference:.0e}"] if gpu else cells)
        if not difference <= call.tolerance:
            failed.append(name)
    return failed


def _accelerator() -> Any | None:
    return None if jax.default_backend() == "cpu" else jax.local_devices()[0]


def _main(arguments: Sequence[str] | None = None) -> None:
    """Run the check with these command-line arguments, or with the process's own."""
    parser = argparse.ArgumentParser(
        prog="python -m bsjax.gpu_check",
        description="Check the main calls on a GPU against the CPU in float32, and time both.",
    )
    parser.add_argument(
        "-n",
        "--length",
        type=int,
        default=20_000,
        help="values in the series (default: %(default)s)",
    )
    length = parser.parse_args(arguments).length
    if length < 200:
        parser.error(f"--length must be at least 200, not {length}")
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError as error:
        raise SystemExit(
            f"JAX has no CPU to compare with. Add cpu to JAX_PLATFORMS. {error}"
        ) from None
    gpu = _accelerator()
    if gpu is None:
        print(f"JAX {jax.__version__} finds no GPU, so only the CPU is timed.")
    else:
        print(f"JAX {jax.__version__}, on {gpu.device_kind} and on the CPU.")
    with jax.enable_x64(False):
        failed = _failures(length, cpu, gpu)
    if failed:
        raise SystemExit(f"These results differ, or are not finite: {', '.join(failed)}.")
    if gpu is not None:
        print("All results agree.")


if __name__ == "__main__":
    _main()
