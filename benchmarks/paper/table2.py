"""Table 2: the error in the ACF and the cross-covariance of a bivariate Matérn series.

The two channels have the smoothness ν = 2 and 1, and their cross-covariance has ν = 1.5. They have
unit variances and the correlation λ, and the model is valid for |λ| ≤ 0.96. The score is 100 times
the mean absolute error over the lags 0 to 20.

The paper does not state how the Matérn's argument is scaled. By default it is τ/ℓ with ℓ = 2.
`--length 1` gives the first channel the other usual argument, √(2ν) τ/ℓ = 2τ/ℓ.

The splines have 3 interior knots and complex coefficients, so they are free to find a lead or a
lag. They are fitted by the exact likelihood. The parametric fit knows the smoothness, and estimates
two variances, λ and one ℓ. At λ = 0 its estimate of λ has a standard deviation near 1/√n, which
with τ/ℓ predicts a cross-covariance error near 0.38. The paper prints 0.11.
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
from benchmarks.paper.table1 import DEGREES, OFFSETS, N

CORRELATIONS = (-0.9, -0.5, 0.0, 0.5, 0.9)
BASELINES = {"empirical": "Empirical", "parametric": "Parametric ML", "automatic": "`fit(y)`"}
_LAGS = np.arange(21.0)
_Row = list[cells.Cell]


@functools.cache
def series(correlation: float, length: float, replicates: int) -> np.ndarray:
    """The draws that every estimator sees. Asking for more leaves the first ones unchanged."""
    rng = np.random.default_rng([2, CORRELATIONS.index(correlation)])
    return matern.draw_bivariate(correlation, N, replicates, rng, length)


def _errors(acf: np.ndarray, correlation: float, length: float) -> cells.Scores:
    errors = 100 * np.abs(np.asarray(acf) - matern.bivariate_acf(_LAGS, correlation, length)).mean(
        0
    )
    return {"11": errors[0, 0], "12": errors[0, 1], "22": errors[1, 1]}


def _score(
    estimator: str | bsjax.Kernel, correlation: float, length: float, replicates: int, index: int
) -> cells.Scores:
    y = series(correlation, length, replicates)[index]
    if isinstance(estimator, bsjax.Kernel):
        fit = bsjax.fit(y, estimator, method="gaussian", mean=0.0, progress=False)
    elif estimator == "automatic":
        fit = bsjax.fit(y, progress=False)
    elif estimator == "parametric":
        acf, converged = matern.fit_bivariate(y, _LAGS)
        return _errors(acf, correlation, length) | {"converged": converged}
    else:
        return _errors(bsjax.empirical_acf(y, len(_LAGS) - 1), correlation, length)
    return _errors(fit.kernel.acf(_LAGS), correlation, length) | {"converged": fit.converged}


def _row(
    folder: pathlib.Path, length: float, replicates: int, name: str, estimator: str | bsjax.Kernel
) -> _Row:
    return [
        cells.run(
            folder / f"{name}_correlation{correlation}.jsonl",
            replicates,
            functools.partial(_score, estimator, correlation, length, replicates),
        )
        for correlation in CORRELATIONS
    ]


def _entries(row: _Row, entry: str, printed_as: str | int) -> list[str]:
    means = [cells.mean_and_error(cell[entry]) for cell in row]
    paper = printed.TABLE_2.get((entry, printed_as))
    return [f"{a} [{b}]" for a, b in zip(means, paper, strict=True)] if paper else means


def _show_scalings() -> None:
    """The empirical error in γ_11 under each usual scaling, since the paper does not name one."""
    rows = []
    for label, factor in {"τ/ℓ": 1.0, "√(2ν) τ/ℓ": 2.0}.items():

        def acf(tau: np.ndarray, factor: float = factor) -> np.ndarray:
            return matern.matern(factor * tau / 2, 2.0)

        draws = processes.draw(acf, N, 500, np.random.default_rng(2))
        estimates = np.array([bsjax.empirical_acf(y, len(_LAGS) - 1) for y in draws])
        rows.append([label, cells.mean_and_error(100 * np.abs(estimates - acf(_LAGS)).mean(1))])
    cells.show_table("Empirical γ_11, 500 replicates [4.4]", ["Argument", "Error"], rows)


def main() -> None:
    parts = ["splines", *BASELINES]
    parser = cells.parser("table2", __doc__)
    parser.add_argument(
        "--replicates", type=cells.replicate_count, help="default 50; the paper has 1000"
    )
    parser.add_argument(
        "--only", nargs="+", choices=parts, default=parts, help="run only these rows"
    )
    parser.add_argument(
        "--offsets", nargs="+", type=float, help="knot offsets; default 0.01 and 0.1"
    )
    parser.add_argument(
        "--length", type=float, default=2.0, help="ℓ in the argument τ/ℓ; default 2"
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "The fit did not converge")  # `show_convergence` counts them
    folder, replicates = options.results / f"table2_length{options.length:g}", options.replicates
    replicates = replicates or (2 if options.quick else 50)
    degrees, offsets = ((1,), (0.1,)) if options.quick else (DEGREES, OFFSETS)
    rows: dict[tuple[str, str | int], _Row] = {}
    if "splines" in options.only:
        for offset, k in itertools.product(options.offsets or offsets, degrees):
            knots = bsjax.offset_log_knots(3, k, offset=offset)
            kernel = bsjax.MultivariateKernel(knots, degree=k, channels=2)
            row = _row(folder, options.length, replicates, f"degree{k}_offset{offset}", kernel)
            rows[f"k = {k}, offset {offset}", k] = row
    for name in (name for name in BASELINES if name in options.only):
        rows[BASELINES[name], name] = _row(folder, options.length, replicates, name, name)
    print(f"Table 2: n = {N}, {replicates} replicates")
    for entry in ("11", "12", "22"):
        cells.show_table(
            f"γ_{entry}: mean ± standard error [printed]",
            ["Estimator", *(f"λ = {correlation:g}" for correlation in CORRELATIONS)],
            ([label, *_entries(row, entry, key)] for (label, key), row in rows.items()),
        )
    cells.show_convergence(itertools.chain(*rows.values()))
    if "empirical" in options.only:
        _show_scalings()


if __name__ == "__main__":
    main()
