"""Table 1: the error in the ACF of a Matérn-3/2 series, by degree and number of knots.

All estimators see the same seeded draws, which have unit variance. The splines are fitted by the
exact Gaussian likelihood with the mean known. A knot count is that of the interior knots, which are
evenly spaced in log(ω + offset) on [0, 0.5]. A spline of degree k has k more knots mirrored past
each end.

The score is 100 times the mean absolute error of the ACF over the whole lags from 0 to 10ℓ. The
paper defines its score as an integral, but its tables hold the mean: it says that a zero estimate
scores 12, and the mean over 10ℓ gives 11.5. Scores near 10 are therefore bias, from knots too
coarse for the spectrum's peak at zero. With many knots the score rises toward the empirical ACF's.

The autoregression is Burg's, of the order up to 40 that AIC picks. It and `fit(y)` estimate the
mean. The parametric fit knows the Matérn family, and estimates the variance and the length scale ℓ.
"""

import functools
import itertools
import pathlib
import warnings

import jax
import numpy as np

import bsjax
from benchmarks import processes
from benchmarks.paper import cells, matern, printed

N = 2000
LENGTHS, DEGREES, KNOT_COUNTS, OFFSETS = (2, 5, 10, 20), (0, 1, 2), (2, 4, 8, 16), (0.01, 0.1)
BASELINES = {
    "empirical": "Empirical",
    "burg": "Autoregression by AIC",
    "parametric": "Parametric ML",
    "automatic": "`fit(y)`",
}
_PER_STEP = 10
_TAU = np.arange(10 * max(LENGTHS) * _PER_STEP + 1) / _PER_STEP
_LAGS = _TAU[::_PER_STEP]


@functools.cache
def series(length: int, replicates: int) -> np.ndarray:
    """The draws that every estimator sees. Asking for more leaves the first ones unchanged."""
    rng = np.random.default_rng([1, length])
    return processes.draw(processes.matern32(length), N, replicates, rng)


def error(acf: np.ndarray, length: int) -> float:
    """100 times the mean absolute error over the whole lags from 0 to 10ℓ."""
    scored = slice(10 * length + 1)
    return 100 * np.abs(np.asarray(acf)[scored] - processes.matern32(length)(_LAGS[scored])).mean()


def _score_fit(fit: bsjax.Fit, length: int) -> cells.Scores:
    acf = np.asarray(fit.kernel.acf(_TAU))
    misfit = np.abs(acf - processes.matern32(length)(_TAU))[10 * length >= _TAU]
    return {
        "error": error(acf[::_PER_STEP], length),
        "integral": 100 * np.trapezoid(misfit) / (len(misfit) - 1),
        "variance": acf[0],
        "converged": fit.converged,
    }


def _score_baseline(name: str, y: np.ndarray, length: int) -> cells.Scores:
    if name == "automatic":
        return _score_fit(bsjax.fit(y, progress=False), length)
    if name == "parametric":
        acf, converged = matern.fit_univariate(y, _LAGS)
        return {"error": error(acf, length), "converged": converged}
    estimator = bsjax.empirical_acf if name == "empirical" else processes.burg_acf
    return {"error": error(estimator(y, len(_LAGS) - 1), length)}


def spline_cell(
    folder: pathlib.Path, replicates: int, degree: int, count: int, offset: float, length: int
) -> cells.Cell:
    """Score splines on `count` interior knots, by exact maximum likelihood with the mean known."""

    def score(index: int) -> cells.Scores:
        y = series(length, replicates)[index]
        fit = bsjax.fit(y, kernel, method="gaussian", mean=0.0, progress=False)
        return _score_fit(fit, length)

    kernel = bsjax.SplineKernel(bsjax.offset_log_knots(count, degree, offset=offset), degree=degree)
    name = f"degree{degree}_knots{count}_offset{offset}_length{length}.jsonl"
    return cells.run(folder / name, replicates, score)


def baseline_cell(folder: pathlib.Path, replicates: int, name: str, length: int) -> cells.Cell:
    """Score the estimator in `BASELINES` that has this name."""
    return cells.run(
        folder / f"{name}_length{length}.jsonl",
        replicates,
        lambda index: _score_baseline(name, series(length, replicates)[index], length),
    )


def _printed_error(degree: int, count: int, length: int) -> float:
    return printed.TABLE_1[length, degree][KNOT_COUNTS.index(count)]


def _agreement(results: dict[tuple[int, int, int], cells.Cell]) -> list[str]:
    """The median and the largest factor between measured and printed values."""
    ratios = np.array(
        [cell["error"].mean() / _printed_error(*key) for key, cell in results.items()]
    )
    factors = np.maximum(ratios, 1 / ratios)
    close = f"{np.count_nonzero(factors < 1.15)} of {len(factors)}"
    return [f"{np.median(factors):.2f}", f"{factors.max():.2f}", close]


def _show_splines(
    folder: pathlib.Path, replicates: int, counts: tuple[int, ...], degrees: tuple[int, ...]
) -> None:
    keys = itertools.product(degrees[::-1], counts, OFFSETS, LENGTHS)
    results = {key: spline_cell(folder, replicates, *key) for key in keys}
    agreement = []
    for offset in OFFSETS:
        rows = []
        for length, k in itertools.product(LENGTHS, degrees):
            means = [cells.mean_and_error(results[k, n, offset, length]["error"]) for n in counts]
            pairs = zip(means, counts, strict=True)
            rows.append(
                [length, k, *(f"{mean} [{_printed_error(k, n, length)}]" for mean, n in pairs)]
            )
        title = f"Offset {offset}: mean ± standard error [printed]"
        cells.show_table(title, ["ℓ", "k", *(f"{n} knots" for n in counts)], rows)
        for k in degrees:
            part = {(k, n, ell): results[k, n, offset, ell] for n in counts for ell in LENGTHS}
            agreement.append([offset, k, *_agreement(part)])
    header = ["Offset", "k", "Median factor", "Largest factor", "Within a factor of 1.15"]
    cells.show_table("Measured against printed", header, agreement)
    ratios = [cell["integral"].mean() / cell["error"].mean() for cell in results.values()]
    print(f"\nThe integral over 10ℓ is {min(ratios):.2f} to {max(ratios):.2f} times these means.")
    cells.show_convergence(results.values())


def _show_one_knot_fewer(folder: pathlib.Path, replicates: int, counts: tuple[int, ...]) -> None:
    keys = itertools.product([0], counts, LENGTHS)
    results = {
        (k, n, ell): spline_cell(folder, replicates, k, n - 1, 0.1, ell) for k, n, ell in keys
    }
    entries = {
        key: f"{cells.mean_and_error(cell['error'])} [{_printed_error(*key)}]"
        for key, cell in results.items()
    }
    cells.show_table(
        "k = 0 and offset 0.1, with one interior knot fewer",
        ["ℓ", *(f"{n} intervals" for n in counts)],
        ([ell, *(entries[0, n, ell] for n in counts)] for ell in LENGTHS),
    )
    print("\nMedian factor {}, largest {}; {} within 1.15.".format(*_agreement(results)))
    cells.show_convergence(results.values())


def _show_baselines(folder: pathlib.Path, replicates: int, names: list[str]) -> None:
    keys = itertools.product(names, LENGTHS)
    results = {key: baseline_cell(folder, replicates, *key) for key in keys}
    entries = {key: cells.mean_and_error(cell["error"]) for key, cell in results.items()}
    for length in LENGTHS if "empirical" in names else ():
        entries["empirical", length] += f" [{printed.TABLE_1_EMPIRICAL[length]}]"
    cells.show_table(
        "Estimators with no knots to choose",
        ["Estimator", *(f"ℓ = {length}" for length in LENGTHS)],
        ([BASELINES[name], *(entries[name, length] for length in LENGTHS)] for name in names),
    )
    cells.show_convergence(results.values())


def main() -> None:
    parts = ["splines", "fewer", *BASELINES]
    parser = cells.parser("table1", __doc__)
    parser.add_argument(
        "--replicates", type=cells.replicate_count, help="default 100; the paper has 1000"
    )
    parser.add_argument(
        "--only", nargs="+", choices=parts, default=parts, help="run only these rows"
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "The fit did not converge")  # `show_convergence` counts them
    folder, replicates = options.results / "table1", options.replicates
    replicates = replicates or (3 if options.quick else 100)
    counts, degrees = ((4,), (1,)) if options.quick else (KNOT_COUNTS, DEGREES)
    print(f"Table 1: n = {N}, {replicates} replicates")
    if "splines" in options.only:
        _show_splines(folder, replicates, counts, degrees)
    if "fewer" in options.only:
        _show_one_knot_fewer(folder, replicates, counts)
    if names := [name for name in BASELINES if name in options.only]:
        _show_baselines(folder, replicates, names)


if __name__ == "__main__":
    main()
