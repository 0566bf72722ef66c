"""Example fits of each kind, and the results that are recorded for them.

`fixtures/v2_recorded_fits` holds these fits and their results as commit e704452 saved them. To
make such files, install a release and run `python -m tests.fitting.recorded_fits FOLDER`.
"""

import pathlib
import sys
from typing import NamedTuple

import jax
import numpy as np

import bsjax
from tests.fitting.examples import lagged_pair, pair, plane, red, scattered, spline, wave, with_gaps


class Case(NamedTuple):
    y: object
    kernel: object = None  # a function that builds the kernel
    options: dict = {}
    target_options: dict = {}

    def fit(self):
        return bsjax.fit(self.y, self.kernel and self.kernel(), **self.options)


CASES = {
    "kernel_exact": Case(with_gaps(red(150)), spline),
    "kernel_whittle": Case(red(200), spline, {"method": "whittle", "taper": "hann"}),
    "kernel_whittle_gaps": Case(
        with_gaps(red(120, 2)), pair, {"method": "debiased_whittle", "smoothing": 2.0}
    ),
    "kernel_vecchia": Case(red(120), spline, {"x": scattered(120), "method": "vecchia"}),
    "kernel_delays": Case(lagged_pair(100), lambda: pair(delays=[0.0, 0.0])),
    "kernel_complex": Case(red(80) + 1j * red(80, seed=1), lambda: spline(real=False)),
    "kernel_field": Case(red(12, 10), plane, {"spacing": (1, 1), "smoothing": 1.0}),
    "kernel_trend": Case(red(450) + np.arange(450) / 50, spline, {"trend": 1}),
    "kernel_trials": Case(
        with_gaps(red(40, 6).T),
        spline,
        {"replicates": True, "method": "debiased_whittle", "taper": "hann", "smoothing": 3.0},
        {"replicate": 2},
    ),
    "automatic_peak": Case(with_gaps(wave(120))),
    "automatic_whittle": Case(wave(200), None, {"method": "debiased_whittle"}),
    "automatic_delays": Case(lagged_pair(100)),
    "automatic_repeats": Case(red(60), None, {"x": scattered(30).repeat(2)}),
    "automatic_field": Case(red(8, 6), None, {"spacing": (1, 2)}),
    "automatic_trials": Case(
        [red(count, seed=count) for count in (30, 20, 25)],
        None,
        {"replicates": True, "trend": 1},
        {"replicate": 1},
    ),
}


def answers(fit, case):
    """The fit's predictions, intervals and summaries, as flat arrays by name."""
    points = np.array([[0.1, 0.3], [2.5, 1.0], [7.0, 4.0]])[:, : fit.kernel.ndim].squeeze()
    found = {
        "log_likelihood": fit.log_likelihood,
        "acf": fit.kernel.acf(points),
        "predict": fit.predict(points, **case.target_options),
        "sample": fit.sample(jax.random.key(0), points, **case.target_options),
        "acf_interval": fit.acf_interval(points),
        "psd_interval": fit.psd_interval(points / 16),
        "leave_one_out": fit.leave_one_out(),
        "regression": (fit.regression.coefficients, fit.regression.standard_errors),
        "summary": (fit.mean, fit.noise, fit.bic, fit.whiteness, fit.peaks[:5]),
    }
    return {
        name: np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(value)])
        for name, value in found.items()
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder = pathlib.Path(sys.argv[1])
    recorded = {}
    for name, case in CASES.items():
        fit = case.fit()
        bsjax.save(folder / f"{name}.npz", fit)
        recorded |= {f"{name}/{key}": value for key, value in answers(fit, case).items()}
    np.savez(folder / "answers.npz", **recorded)
