"""`Fit.cautions` is empty for a good fit, and names the mismatch of a bad one.

A bad fit here is a good one whose data were replaced, so no test relies on a flaw in the search.
"""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from statsmodels.datasets import co2, sunspots

import bsjax
from benchmarks import processes
from bsjax._linalg.compensated import Compensated
from bsjax._results import checks
from bsjax._results.semivariograms import PairedValues


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def red(rng, pole, length, *others):
    return lfilter([1], [1, -pole], rng.normal(size=(length + 300, *others)), axis=0)[300:]


def matern(rng, x, length):
    distances = np.linalg.norm(x[:, None] - x, axis=-1) / length
    return np.linalg.cholesky((1 + distances) * np.exp(-distances)) @ rng.normal(size=len(x))


def with_values(fit, y):
    """A copy of the fit with its data replaced by y, and the same kernel and noise."""
    old = fit._data.values
    y = np.reshape(y, old.shape)
    centred = np.nan_to_num(y - np.nanmean(y, tuple(range(y.ndim - 1))))
    return eqx.tree_at(lambda tree: tree._data.values, fit, jnp.asarray(centred, old.dtype))


def quoted_numbers(fit, words):
    """The data's and the fit's values, as quoted by the one caution with these words."""
    (caution,) = (text for text in fit.cautions if words in text)
    found = re.search(r"is (\S+) in the data and (\S+) in the fit", caution)
    return tuple(np.real_if_close(complex(group)).item() for group in found.groups())


def mismatches(fit):
    """The fit's cautions, except those about whiteness or a trend."""
    return [
        caution
        for caution in fit.cautions
        if "not white" not in caution and "a trend" not in caution
    ]


def uneven_noise(rng):
    x = np.sort(rng.uniform(0, 150, (150, 1)), 0)
    errors = np.exp(rng.normal(-1, 1.5, 150))
    y = matern(rng, x, 4) + errors * rng.normal(size=150)
    return bsjax.fit(y, x=x[:, 0], noise=errors**2)


def scattered(rng):
    x = rng.uniform(size=(150, 2))
    return bsjax.fit(matern(rng, x, 0.1) + 0.1 * rng.normal(size=150), x=x)


def field(rng):
    cells = np.indices((20, 24)).reshape(2, -1).T
    return bsjax.fit(matern(rng, cells, 2).reshape(20, 24), spacing=(1, 0.1))


GOOD_FITS = {
    "series": lambda rng: bsjax.fit(red(rng, 0.95, 300), spacing=0.01),
    "gaps": lambda rng: bsjax.fit(np.where(rng.random(400) < 0.3, np.nan, red(rng, 0.9, 400))),
    "line": lambda rng: bsjax.fit(
        2 * np.sin(rng.uniform(0.2, 3) * np.arange(500)) + red(rng, 0.5, 500)
    ),
    "complex": lambda rng: bsjax.fit(red(rng, 0.8j, 300) + 1j * red(rng, 0.8j, 300)),
    "channels": lambda rng: bsjax.fit(red(rng, 0.7, 200, 2) @ np.array([[1, -1e3], [0, 5e2]])),
    "replicates": lambda rng: bsjax.fit(red(rng, 0.8, 30, 12).T, replicates=True),
    "uneven noise": uneven_noise,
    "scattered": scattered,
    "field": field,
}


@pytest.mark.parametrize("layout", GOOD_FITS)
def test_a_good_fit_is_cautioned_only_after_its_data_are_tripled(layout, rng):
    fit = GOOD_FITS[layout](rng)
    assert mismatches(fit) == []
    wrong = eqx.tree_at(lambda tree: tree._data.values, fit, 3 * fit._data.values)
    measured, expected = quoted_numbers(wrong, "leave-one-out")
    assert measured / expected == pytest.approx(9, rel=0.3)


@pytest.mark.slow
def test_good_fits_of_every_layout_are_seldom_cautioned(rng):
    fits = [make(rng) for make in GOOD_FITS.values() for _ in range(7)]
    assert np.mean([bool(mismatches(fit)) for fit in fits]) <= 0.05


@pytest.mark.slow
@pytest.mark.parametrize("length", [60, 1000])
def test_good_fits_of_the_benchmark_processes_are_seldom_cautioned(length, rng):
    suite = [*processes.DESIGN_SUITE.values(), *processes.HELD_OUT_SUITE.values()]
    draws = [y for process in suite for y in processes.draw(process.acf, length, 2, rng)]
    assert np.mean([bool(bsjax.fit(y).cautions) for y in draws]) <= 0.05


@pytest.mark.parametrize("steps", [None, 1, 4])
def test_a_semivariogram_has_the_mean_and_spread_that_it_states(steps, rng):
    def acf(lags, widths):
        return 0.8 ** abs(lags)[..., None] / (1 - 0.8**2)

    shape = 400, 1
    paired = PairedValues(
        places=Compensated(np.arange(400.0)[:, None]),
        records=np.zeros(400, int),
        values=np.zeros(shape),
        observed=np.ones(shape, bool),
        noise=np.full(shape, 0.25),
        acf=acf,
    )
    pairs = paired.at_random(0) if steps is None else paired.along(0, 0, steps, is_grid=True)
    draws = red(rng, 0.8, 400, 2000) + 0.5 * rng.normal(size=(400, 2000))
    values = np.mean((draws[pairs[:, 0]] - draws[pairs[:, 1]]) ** 2, 0) / 2
    found = paired._replace(values=draws[:, :1]).semivariogram(pairs, (0, 0), steps is None)
    assert found.value == pytest.approx([values[0], values.mean()], rel=0.02)
    assert found.freedom == pytest.approx(2 * values.mean() ** 2 / values.var(), rel=0.3)


def test_a_mismatch_must_be_both_unlikely_and_material():
    unlikely = checks.Comparison("", 1.1, 1e6, is_material=False)
    material = checks.Comparison("", 2.0, 4, is_material=True)
    both = checks.Comparison("", 0.5, 200, is_material=True)
    assert checks.worst_mismatch([unlikely, material]) is None
    assert checks.worst_mismatch([unlikely, material, both]) == both


@pytest.fixture(scope="module")
def pair():
    y = red(np.random.default_rng(1), 0.8, 1000, 2) @ np.array([[1, 0.8], [0, 0.6]])
    return y, bsjax.fit(pd.DataFrame(y, columns=["u", "v"]))


def test_a_variance_that_is_two_fifths_low_is_named(pair):
    y, fit = pair
    assert fit.cautions == ()
    measured, expected = quoted_numbers(
        with_values(fit, y / np.sqrt([[1, 0.6]])), "the variance of v"
    )
    assert measured == pytest.approx(y[:, 1].var() / 0.6, rel=0.1)
    assert expected == pytest.approx(float(fit.kernel.variance[1, 1]), rel=0.05)


def test_a_wrong_correlation_between_channels_is_named(pair):
    y, fit = pair
    wrong = with_values(fit, y * np.array([[1, -1]]))
    assert quoted_numbers(wrong, "between u and v") == pytest.approx((-0.8, 0.8), abs=0.07)
    assert all(f"caution         {caution}" in repr(wrong) for caution in wrong.cautions)


def test_a_loaded_fit_is_checked_alike(pair, tmp_path):
    y, fit = pair
    wrong = with_values(fit, 2 * y)
    bsjax.save(tmp_path / "fit.npz", wrong)
    assert bsjax.load(tmp_path / "fit.npz").cautions == wrong.cautions != ()


@pytest.mark.parametrize("time_axis", [0, 2])
def test_stations_that_are_fitted_as_independent_are_named(time_axis, rng):
    sites = rng.uniform(0, 1e5, (10, 2))
    x = np.insert(np.tile(sites, (30, 1)), time_axis, np.arange(30).repeat(10), 1)
    independent = bsjax.fit(red(rng, 0.5, 30, 10).ravel(), x=x)
    fit = with_values(independent, red(rng, 0.5, 30)[:, None] + 0.35 * rng.normal(size=(30, 10)))
    measured, expected = quoted_numbers(fit, f"successive values sorted by axis {time_axis}")
    assert measured > 0.7 and abs(expected) < 0.1


@pytest.mark.parametrize("has_peak", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_given_kernel_is_cautioned_only_if_it_cannot_fit(has_peak, rng):
    kernel = bsjax.SplineKernel(bsjax.uniform_knots(4, 1, upper=0.1), np.ones(6), degree=1)
    if has_peak:
        kernel = kernel + bsjax.PeakKernel([0.05], [0.01], [0.1])
    noise = rng.normal(size=400)
    assert mismatches(bsjax.fit(0.5 * noise, kernel, noise=0.25)) == []
    measured, expected = quoted_numbers(bsjax.fit(noise, kernel, noise=0.25), "the power from")
    assert measured / expected == pytest.approx(4, rel=0.3)


def test_a_wrong_direction_of_rotation_shows_in_the_bands(rng):
    y = red(rng, 0.8j, 300) + 1j * red(rng, 0.8j, 300)
    measured, expected = quoted_numbers(
        with_values(bsjax.fit(y), y.conj()), "the power from frequency -"
    )
    assert measured > 5 * expected


def test_a_line_with_half_of_its_variance_is_named(rng):
    wave = np.sin(0.9 * np.arange(2000))
    background = red(rng, 0.5, 2000)
    fit = bsjax.fit(2 * 0.55**0.5 * wave + background)
    found = quoted_numbers(
        with_values(fit, 2 * wave + background), "in the line at frequency 0.143"
    )
    assert found == pytest.approx((2, 1.1), rel=0.15)


def test_errors_far_below_their_stated_size_are_named(rng):
    y = red(rng, 0.7, 300, 3)
    y -= y.mean(1, keepdims=True)
    fit = bsjax.fit(y + 0.3 * rng.normal(size=y.shape))
    measured, expected = quoted_numbers(
        with_values(fit, y + 0.07 * rng.normal(size=y.shape)), "leave-one"
    )
    assert expected > 4 * measured


def test_a_line_at_an_alias_is_named(rng):
    t = np.arange(900)
    y = np.where(t % 3 == 0, np.sin(2 * np.pi * t / 24) + 0.2 * rng.normal(size=900), np.nan)
    fit = bsjax.fit(y)

    def with_peak_at(frequency):
        frequencies = jnp.full_like(fit.peaks.frequency, frequency)
        return eqx.tree_at(lambda tree: tree._posterior.peaks.frequency, fit, frequencies)

    assert "period 2.66667 from its alias 24" in repr(with_peak_at(1 / 3 + 1 / 24))
    assert "alias" not in repr(with_peak_at(1 / 24))


@pytest.mark.slow
def test_a_smooth_field_gets_a_jitter_caution_only_in_float32(rng):
    x = rng.uniform(size=(300, 2))
    waves = x @ rng.normal(0, 3, (2, 50)) + rng.uniform(0, 2 * np.pi, (1, 50))
    # The noise's variance lies between the jitter of float64, 2e-8, and of float32, 3e-6.
    y = np.cos(waves).sum(1) / 5 + 5e-4 * rng.normal(size=300)
    with jax.enable_x64(False):
        (caution,) = mismatches(bsjax.fit(y, x=x))
    assert "floor" in caution and "float64" in caution
    assert mismatches(bsjax.fit(y, x=x)) == []


@pytest.mark.slow
def test_the_smooth_kaust_field_gets_a_jitter_caution(data_folder, float32):
    with np.load(data_folder / "kaust_smooth.npz") as file:
        x, y = file["x_train"], file["y_train"]
    corner = np.argsort(x.max(1))[:5000]
    (caution,) = mismatches(bsjax.fit(y[corner], x=x[corner]))
    assert "floor" in caution and "float64" in caution


def test_only_spikes_that_inflate_the_fit_are_outliers(rng):
    y = red(rng, 0.7, 1000)
    y[500] += 6
    assert bsjax.fit(y).cautions == ()
    y[[100, 700]] += 15
    assert "try robust=True" in repr(bsjax.fit(y))


def test_the_sunspots_have_no_outliers(float32):
    assert "outliers" not in repr(bsjax.fit(sunspots.load().data["SUNACTIVITY"].to_numpy()))


@pytest.mark.slow
def test_carbon_dioxide_has_no_outliers(float32):
    assert "outliers" not in repr(bsjax.fit(co2.load().data["co2"].to_numpy()))


@pytest.mark.slow
def test_the_radial_velocities_have_no_outliers(data_folder, float32):
    table = pd.read_csv(data_folder / "radial_velocities.csv")
    offsets = pd.get_dummies(table["tel"], drop_first=True, dtype=float)
    assert "outliers" not in repr(bsjax.fit(table["mnvel"], x=table["time"], covariates=offsets))


@pytest.mark.parametrize("distance", [1e4, 1e8])
def test_two_distant_runs_have_no_outliers(distance, rng, float32):
    x = np.r_[np.arange(100), distance + np.arange(100)]
    cautions = bsjax.fit(red(rng, 0.8, 200), x=x).cautions
    # At the greater distance float32 cannot hold the points, so that caution is allowed.
    assert [caution for caution in cautions if "float32" not in caution or distance < 2**24] == []
