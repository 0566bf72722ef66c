"""A saved and loaded fit gives the same results as the original."""

import io
import json
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bsjax
from tests.fitting.dense import Dense
from tests.inference.oracles import white
from tests.kernels.test_saving import FIXTURES, as_bytes, from_bytes

HOURS = pd.date_range("2021-03-12", periods=96, freq="h", tz="America/New_York", name="time")
HEAT = pd.DataFrame({"heat": white(96, seed=3)}, HOURS)
KERNEL = bsjax.SplineKernel(bsjax.uniform_knots(1, 1), degree=1)


def red(shape, seed=0, real=True):
    return lfilter([1], [1, -0.7], white(shape, seed=seed, real=real), axis=0)


def dated_fit():
    y = red((96, 2)) + (3 * np.sin(np.arange(96) * np.pi / 6) + HEAT["heat"].to_numpy())[:, None]
    y[[9, 40], [0, 1]] = np.nan, 30
    frame = pd.DataFrame(y, HOURS, ["load", "price in $"])
    return bsjax.fit(frame, trend=1, covariates=HEAT, robust=True)


def trials_fit():
    return bsjax.fit([red(n, n) for n in (30, 20, 25)], KERNEL, replicates=True, noise=0.1)


LATER = HOURS[[9, 95]] + pd.Timedelta("30min")
# Results that the fits in `fixtures/` gave when they were saved.
PREDICTED = [
    [[-2.10604104, 0.37337719], [-5.49479087, -4.25247524]],
    [[0.2129976, 0.00365408], [0.28201163, 0.24908569]],
]
INTERVAL = [0.5167101, 1.80522815]
# name: how to fit, and the arguments of a prediction.
FITS = {
    "dated": (dated_fit, LATER, {"covariates": HEAT[:2].set_axis(LATER)}),
    "trials": (trials_fit, [30.0, 31], {"replicate": 1}),
    "kernel": (lambda: bsjax.fit(red(60), KERNEL, learn_knots=True), [60.0, 61], {}),
    "complex points": (
        lambda: bsjax.fit(red(50, real=False), x=1e9 + np.arange(50) // 2 * 1.5),
        1e9 + np.array([3.0, 40]),
        {},
    ),
    "one channel": (lambda: bsjax.fit(red((60, 1)), KERNEL), [60.0, 61], {}),
    "field": (lambda: bsjax.fit(red((12, 10)), spacing=(1, 2)), [[0.5, 1], [12, 3]], {}),
}


def answers(fit, x, options):
    points = np.full((2, fit.kernel.ndim), 0.2).squeeze() * 1
    return jax.tree.leaves(
        [
            fit.predict(x, **options),
            fit.acf_interval(points),
            fit.psd_interval(points),
            fit.leave_one_out(),
            fit.regression.coefficients,
            fit.regression.standard_errors,
            [fit.peaks, fit.outliers, fit.mean, fit.noise, fit.bic, fit.whiteness],
        ]
    )


def plotted_lines(fit):
    return [line.get_xydata() for axes in fit.plot().axes for line in axes.lines]


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_a_loaded_fit_answers_and_plots_as_before(name):
    make, *prediction_arguments = FITS[name]
    fit = make()
    loaded = from_bytes(as_bytes(fit))
    assert repr(loaded) == repr(fit)
    pairs = [answers(version, *prediction_arguments) for version in (loaded, fit)]
    if name in {"dated", "kernel"}:
        pairs = [
            found + plotted_lines(version)
            for found, version in zip(pairs, (loaded, fit), strict=True)
        ]
    for found, expected in zip(*pairs, strict=True):
        assert_allclose(found, expected, rtol=1e-9, atol=1e-12)
    with (
        np.load(io.BytesIO(as_bytes(fit))) as first,
        np.load(io.BytesIO(as_bytes(loaded))) as second,
    ):
        assert set(first) == set(second)


@pytest.mark.slow
def test_another_process_gets_the_same_numbers(float32, tmp_path):
    fit = dated_fit()
    bsjax.save(tmp_path / "fit.npz", fit)
    program = (
        "import sys, bsjax, pandas; fit = bsjax.load(sys.argv[1]); "
        "x = pandas.to_datetime(['2021-03-16 12:00Z']); print(fit); "
        "print([part.tolist() for part in fit.predict(x, covariates=[[0.5]])])"
    )
    printed = subprocess.check_output(
        [sys.executable, "-X", "utf8", "-c", program, tmp_path / "fit.npz"], encoding="utf-8"
    )
    local = pd.Timestamp("2021-03-16 08:00", tz="America/New_York")
    expected = [part.tolist() for part in fit.predict([local], covariates=[[0.5]])]
    assert printed == f"{fit}\n{expected}\n"


def test_a_version_2_file_of_an_automatic_fit_opens():
    fit = bsjax.load(FIXTURES / "v2_automatic_fit.npz")
    assert fit.regression.names == ("constant", "time", "heat") and "price in $" in repr(fit)
    assert np.argwhere(np.asarray(fit.outliers)).tolist() == [[40, 1]]
    assert_allclose(fit.peaks.frequency[0], 2, rtol=0.01)
    lower, upper = fit.psd_interval(5.0)
    assert np.all(np.diag(lower).real < np.diag(fit.kernel.psd(5.0)).real)
    assert np.all(np.diag(upper).real > np.diag(fit.kernel.psd(5.0)).real)
    assert_allclose(fit.predict(LATER, covariates=HEAT[:2].set_axis(LATER)), PREDICTED, rtol=1e-6)
    with pytest.raises(TypeError, match="America/New_York"):
        fit.predict(LATER.tz_localize(None), covariates=HEAT[:2].set_axis(LATER))


def test_a_version_2_file_of_a_given_kernels_fit_opens():
    fit = bsjax.load(FIXTURES / "v2_kernel_fit.npz")
    records = [(np.arange(float(n)), red(n, n), np.ones((n, 1))) for n in (30, 20, 25)]
    dense = Dense(fit.kernel, records, 0.1)
    dense.check(fit)
    dense.check_prediction(fit, np.array([20.0, 22]), np.ones((2, 1)), replicate=1)
    assert_allclose(fit.acf_interval(1.0), INTERVAL, rtol=1e-6)


def test_a_float64_fit_is_rounded_when_x64_is_off(float32):
    with pytest.warns(UserWarning, match="rounded to float32"):
        fit = bsjax.load(FIXTURES / "v2_automatic_fit.npz")
    assert_allclose(fit.predict(LATER, covariates=HEAT[:2].set_axis(LATER)), PREDICTED, rtol=1e-3)


def test_any_missing_or_misshapen_array_is_reported_as_damage():
    with np.load(FIXTURES / "v2_automatic_fit.npz") as file:
        arrays = dict(file)
    metadata = json.loads(str(arrays["fit"]))
    changes = [{name: np.zeros((7, 7, 7, 7))} for name in arrays.keys() - {"format"}]
    changes += [{name: None} for name in arrays.keys() - {"format"}]
    del metadata["parameters"]  # only a given kernel needs it
    changes += [
        {"fit": json.dumps({k: v for k, v in metadata.items() if k != key})} for key in metadata
    ]
    for change in changes:
        contents = io.BytesIO()
        np.savez(contents, **{k: v for k, v in (arrays | change).items() if v is not None})
        with pytest.raises(ValueError, match="damaged"):
            from_bytes(contents.getvalue())
            pytest.fail(f"{list(change)} was accepted")


def test_a_batch_of_fits_is_refused():
    fit = bsjax.load(FIXTURES / "v2_kernel_fit.npz")
    with pytest.raises(ValueError, match="batch"):
        as_bytes(jax.tree.map(lambda leaf: np.asarray(leaf)[None], fit))
