"""Where calls run and results land, with a second CPU device in an accelerator's place.

Devices are fixed when JAX starts, so this file runs itself as a script, which reports in JSON.
"""

import contextlib
import io
import json
import logging
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.signal

import bsjax
from bsjax import gpu_check

KNOTS = np.linspace(-0.25, 0.75, 5)
SERIES = scipy.signal.lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=450))
TIMES = np.sort(np.random.default_rng(1).uniform(0, 450, 450))


def kernel():
    return bsjax.SplineKernel(KNOTS, [3.0, 2.0, 1.0], degree=1)


def fit_results(fit):
    repr(fit)
    targets = [450.0, 451.0]
    return {
        "fit": fit,
        "diagnostics": (fit.aic, fit.whiteness, fit.peaks, fit.regression),
        "intervals": (fit.acf_interval([0.0, 1.0]), fit.psd_interval([0.1])),
        "predict": (fit.predict(targets), fit.predict(targets), fit.predict_covariance(targets)),
        "sample": fit.sample(jax.random.key(0), targets),
        "leave_one_out": fit.leave_one_out(),
    }


CALLS = {
    "evaluation": lambda y: (kernel().acf(y), kernel().psd(y), kernel().gram(y[:9])),
    "exact": lambda y: bsjax.gaussian_log_likelihood(kernel(), y),
    "whittle": lambda y: bsjax.whittle_log_likelihood(kernel(), y),
    "vecchia": lambda y: bsjax.vecchia_log_likelihood(kernel(), y, x=TIMES, noise=0.1),
    "estimates": lambda y: (bsjax.periodogram(y), bsjax.empirical_acf(y, 3)),
    "predict": lambda y: bsjax.predict(kernel(), y, [0.5], noise=0.1),
    "given kernel": lambda y: fit_results(bsjax.fit(y, kernel())),
    "automatic": lambda y: fit_results(bsjax.fit(y)),
    "automatic at points": lambda y: fit_results(bsjax.fit(y, x=TIMES)),
}


class DoubleCompilations(logging.Handler):
    """Records the default device whenever a program with a float64 argument compiles."""

    def __init__(self):
        super().__init__()
        self.devices = set()

    def emit(self, record):
        message = record.getMessage()
        if message.startswith("Compiling") and ("float64" in message or "complex128" in message):
            self.devices.add(jax.config.jax_default_device.id)


def devices_of(results):
    arrays = (leaf for leaf in jax.tree.leaves(results) if isinstance(leaf, jax.Array))
    return sorted({device.id for array in arrays for device in array.devices()})


def report():
    _, default, other = jax.devices()
    jax.config.update("jax_default_device", default)
    doubles = DoubleCompilations()
    logging.getLogger("jax").addHandler(doubles)
    placements = {}
    with jax.log_compiles():
        for name, call in CALLS.items():
            on_host, committed = call(SERIES), call(jax.device_put(SERIES, other))
            placements[name] = devices_of(on_host), devices_of(committed)
    placements["float64"] = sorted(doubles.devices)
    gpu_check._accelerator = lambda: other
    with contextlib.redirect_stdout(io.StringIO()) as text:
        gpu_check._main(["--length", "300"])
    return placements | {"check": text.getvalue()}


@pytest.fixture(scope="module")
def placements():
    """Run this file as a script on three CPU devices, and parse its report."""
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=3"
    environment = os.environ | {"XLA_FLAGS": flags}
    run = subprocess.run(
        [sys.executable, __file__], env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr[-3000:]
    return json.loads(run.stdout)


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_results_land_on_the_device_of_the_data_or_else_on_the_default(placements, name):
    assert placements[name] == [[1], [2]]


@pytest.mark.slow
def test_float64_programs_go_to_the_host_alone(placements):
    assert placements["float64"] == [0]


@pytest.mark.slow
def test_gpu_check_compares_two_devices(placements):
    assert "GPU later" in placements["check"] and placements["check"].endswith(
        "All results agree.\n"
    )
    assert all(name in placements["check"] for name in gpu_check._calls(300))


def test_gpu_check_reports_a_missing_gpu_and_fails_on_a_wrong_result(monkeypatch, capsys):
    calls = {"right": lambda kernel, y: y, "wrong": lambda kernel, y: y * np.nan}
    calls = {name: gpu_check._Call(function) for name, function in calls.items()}
    monkeypatch.setattr(gpu_check, "_calls", lambda length: calls)
    with pytest.raises(SystemExit, match="not finite: wrong.$"):
        gpu_check._main([])
    text = capsys.readouterr().out
    assert "no GPU" in text and "CPU later" in text and "GPU later" not in text


if __name__ == "__main__":
    print(json.dumps(report()))
