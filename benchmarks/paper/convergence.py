"""Theorems 2 and 3: how fast the nearest spline's ACF converges as the knot spacing shrinks.

`project` finds the nearest valid spline of degree k on uniform knots of spacing h, and its ACF is
compared with a closed form. Nothing is random. An order is the power of h between the finest
spacings.

The table of other measures checks the paper's corollaries. The ACF's largest error stays below the
spectrum's L¹ error, as the first corollary says, and the second corollary rests on that uniform
convergence. The error is largest near the lag 1/h. At fixed lags its order is 2k + 2, because the
spectrum's error is orthogonal to the splines. At long lags it falls as |τ|^−(k+1), which is one
power faster than the third corollary's bound.
"""

import functools
import itertools
import pathlib
from collections.abc import Callable

import jax
import numpy as np
import scipy.special

import bsjax
from benchmarks.paper import cells

SPACINGS = 1 / np.array([32, 64, 128, 256])
# Every basis has this many intervals, so that all spacings share one compilation. The coarser
# ones reach past 0.5, where these spectra have no power.
_INTERVALS = 128
_STEP, _MAX_LAG = 0.25, 8192
_TAU = _STEP * np.arange(-_MAX_LAG / _STEP, _MAX_LAG / _STEP + 1)
_OMEGA = (np.arange(2**15) + 0.5) / 2**15 - 0.5
_OCTAVES = 2 ** np.arange(7, 12)
_Function = Callable[[np.ndarray], np.ndarray]


def _peak_psd(omega: np.ndarray, centre: float = 0.1, width: float = 0.05) -> np.ndarray:
    pair = sum(np.exp(-(((omega - side) / width) ** 2) / 2) for side in (centre, -centre))
    return pair / (2 * width * np.sqrt(2 * np.pi))


def _peak_acf(tau: np.ndarray, centre: float = 0.1, width: float = 0.05) -> np.ndarray:
    return np.exp(-2 * (np.pi * width * tau) ** 2) * np.cos(2 * np.pi * centre * tau)


def _semicircle_psd(omega: np.ndarray) -> np.ndarray:
    return 6 / np.pi * np.sqrt(np.maximum(1 - (3 * omega) ** 2, 0))


def _semicircle_acf(tau: np.ndarray) -> np.ndarray:
    x = 2 * np.pi * tau / 3
    return scipy.special.j0(x) + scipy.special.jv(2, x)  # 2 J_1(x) / x


# Each peak's centre, the correlation of the channels in it, and the delay of the first channel.
_PEAKS = ((0.05, 0.8, 3.0), (0.15, -0.6, -1.5))


def _matrix_psd(omega: np.ndarray) -> np.ndarray:
    total = np.zeros((2, 2, len(omega)), complex)
    for centre, correlation, delay in _PEAKS:
        auto = _peak_psd(omega, centre) / 2
        cross = correlation * auto * np.exp(-2j * np.pi * omega * delay)
        total += [[auto, cross], [cross.conj(), auto]]
    return np.moveaxis(total, -1, 0)


def _matrix_acf(tau: np.ndarray) -> np.ndarray:
    total = np.zeros((2, 2, len(tau)))
    for centre, correlation, delay in _PEAKS:
        auto = _peak_acf(tau, centre) / 2
        late, early = (
            correlation * _peak_acf(tau + shift, centre) / 2 for shift in (-delay, delay)
        )
        total += [[auto, late], [early, auto]]
    return np.moveaxis(total, -1, 0)


TARGETS: dict[str, tuple[_Function, _Function]] = {
    "smooth": (_peak_psd, _peak_acf),
    "rough": (_semicircle_psd, _semicircle_acf),
    "matrix": (_matrix_psd, _matrix_acf),
    "matrix_without_phase": (_matrix_psd, _matrix_acf),
}


def measure(target: str, degree: int, index: int) -> cells.Scores:
    """Norms of the error at one of `SPACINGS`, summed over the entries of a matrix."""
    psd, acf = TARGETS[target]
    knots = bsjax.uniform_knots(_INTERVALS - 1, degree, upper=_INTERVALS * SPACINGS[index])
    basis = (
        bsjax.MultivariateKernel(knots, degree=degree, channels=2, lead_lag=target == "matrix")
        if target.startswith("matrix")
        else bsjax.SplineKernel(knots, degree=degree)
    )
    kernel = bsjax.project(lambda omega: psd(np.asarray(omega)), basis)
    misfit = np.asarray(kernel.acf_grid(len(_TAU), _STEP, _TAU[0])) - acf(_TAU)
    error, distance = np.abs(misfit).reshape(len(_TAU), -1).sum(1), np.abs(_TAU)
    return {
        "largest": error.max(),
        "near": error[distance <= 10].max(),
        "l2": np.sqrt(_STEP * error @ error),
        "l1": _STEP * error.sum(),
        "psd_l1": np.abs(np.asarray(kernel.psd(_OMEGA)) - psd(_OMEGA)).mean(0).sum(),
        **{
            f"tail_{lag}": error[(lag <= distance) & (distance < 2 * lag)].max() for lag in _OCTAVES
        },
        **{f"l1_to_{lag}": _STEP * error[distance <= lag].sum() for lag in _OCTAVES},
    }


def _order(errors: np.ndarray, halvings: int = 1) -> str:
    """Format the order of convergence in the knot spacing, measured over its last halvings."""
    return f"{np.log2(errors[-1 - halvings] / errors[-1]) / halvings:.2f}"


def _tail(cell: cells.Cell) -> str:
    """Format the power of the lag at which the error decays, at the coarsest knot spacing."""
    peaks = [cell[f"tail_{lag}"][0] for lag in _OCTAVES]
    return f"{np.polyfit(np.log(_OCTAVES), np.log(peaks), 1)[0]:.2f}"


def _report(folder: pathlib.Path, degrees: tuple[int, ...]) -> None:
    keys = [*itertools.product(["smooth", "rough", "matrix"], degrees), ("matrix_without_phase", 1)]
    results = {
        (target, k): cells.run(
            folder / f"{target}_degree{k}.jsonl",
            len(SPACINGS),
            functools.partial(measure, target, k),
        )
        for target, k in keys
    }
    spacings = [f"h = 1/{1 / h:.0f}" for h in SPACINGS]
    # The semicircle's edge, at 1/3, returns to the same place in its interval every two halvings.
    for title, prefix, norm, halvings in [
        ("Smooth spectrum: the largest error in the ACF", "smooth", "largest", 1),
        ("Semicircle: the largest error in the ACF", "rough", "largest", 2),
        (f"Matrix spectrum: the entrywise L¹ error up to lag {_MAX_LAG}", "matrix", "l1", 1),
    ]:
        rows = (
            [f"{k}{target.removeprefix(prefix).replace('_', ' ')}"]
            + [*(f"{error:.1e}" for error in cell[norm]), _order(cell[norm], halvings)]
            for (target, k), cell in results.items()
            if target.startswith(prefix)
        )
        cells.show_table(title, ["k", *spacings, "Order"], rows)
    cells.show_table(
        "Smooth spectrum: other measures",
        ["k", "Order, L² of ACF", "Order, L¹ of PSD", "Order, lags to 10"]
        + ["Largest ACF error over L¹ of PSD", "Power of τ in the tail"],
        (
            [k, *(_order(cell[norm]) for norm in ("l2", "psd_l1", "near"))]
            + [f"{np.max(cell['largest'] / cell['psd_l1']):.2f}", _tail(cell)]
            for (target, k), cell in results.items()
            if target == "smooth"
        ),
    )
    cells.show_table(
        f"Matrix spectrum, {spacings[0]}: the L¹ error by the last lag counted",
        ["k", *map(str, _OCTAVES)],
        (
            [k, *(f"{results['matrix', k][f'l1_to_{lag}'][0]:.3g}" for lag in _OCTAVES)]
            for k in degrees
        ),
    )


def main() -> None:
    options = cells.parser("convergence", __doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    _report(options.results / "convergence", (1,) if options.quick else (0, 1, 2, 3))


if __name__ == "__main__":
    main()
