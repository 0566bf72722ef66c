"""Figures, read back from their artists and compared with the fit and with direct sums."""

import io
import sys
import tracemalloc

import equinox as eqx
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import bsjax
import bsjax.plot
from bsjax._data.containers import Labels
from bsjax._data.frame import Frame
from bsjax._results.kernel_map import KernelMap
from bsjax._results.posterior import Posterior
from bsjax.plot import _empirical, plot_mesh
from tests.inference.likelihoods import plain_observations

NAMES = ["$a_b$", "_x", r"$\frac$", *"defghijkl"]
HALF, WHOLE = np.array([0, 0, 0.25, 0.5, 0.5]), np.array([-0.5, -0.5, 0, 0.5, 0.5])


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def daily(count):
    return pd.date_range("2020-01-01", periods=count, freq="2D", name="$t$")


def panel(figure, title):
    return next(ax for ax in figure.axes if ax.get_title().startswith(title))


def lines(ax, style):
    """The (x, y) of each line in this style, except reference lines that span the axes."""
    data_lines = [line for line in ax.lines if line.get_transform() is ax.transData]
    return [line.get_xydata().T for line in data_lines if line.get_linestyle() == style]


def dots(ax):
    return lines(ax, "None")


def read_map(ax):
    """The cells' centres, exact where they are evenly spaced, and their values."""
    corners = np.asarray(ax.collections[0].get_coordinates())
    return (corners[1:, 1:] + corners[:-1, :-1]) / 2, np.asarray(ax.collections[0].get_array())


def plain_texts(figure):
    figure.savefig(io.BytesIO(), dpi=20)  # bad TeX fails only when it is drawn
    return [text.get_text() for text in figure.findobj(Text) if not text.get_parse_math()]


def stub_fit(y, kernel, spacing=None, x=None, noise=0.0):
    """A fit that holds this kernel and these data, and costs no compilation. It has no bands."""
    values = y if kernel.channels else y[..., None]
    count, ndim = values.shape[-1], kernel.ndim
    steps = None if spacing is None else np.array(spacing)
    labels = Labels(tuple(NAMES[:count]), (None,) * ndim, (None,) * ndim)
    data = plain_observations(values, np.isfinite(values), np.full(count, noise), steps, x, 0)
    data = data.replace(frame=Frame(None, None, labels, None), precision=data.dtype)
    posterior = Posterior(KernelMap(), None, None, None, 10**4, None, None, False)
    return bsjax.Fit(kernel, *[np.zeros(())] * 7, posterior, data)


@pytest.fixture(scope="module")
def series():
    y = pd.Series(np.convolve(normal(66), [1, 1, 1], "valid"), daily(64), name=NAMES[0])
    kernel = bsjax.SplineKernel(HALF / 2, degree=1)
    return y - y.mean(), bsjax.fit(y, kernel, method="whittle", noise=0.2)


def test_public_names():
    assert bsjax.plot.__all__ == ["plot_mesh"]


@pytest.mark.slow
def test_series_shows_the_fit_its_bands_and_the_data(series):
    y, fit = series
    spectrum, covariance = fit.plot().axes
    for ax, function, interval in [
        (spectrum, fit.kernel.psd, fit.psd_interval),
        (covariance, fit.kernel.acf, fit.acf_interval),
    ]:
        ((x, curve),) = lines(ax, "-")
        np.testing.assert_allclose(curve, function(x), atol=1e-12)
        outline = ax.collections[0].get_paths()[0].vertices[:, 1]
        np.testing.assert_allclose(np.unique(outline), np.unique(interval(x, 0.95)))
    omega, power = bsjax.periodogram(y, taper="tukey")
    np.testing.assert_allclose(dots(spectrum)[0], [-omega[31::-1], power[31::-1]])
    lags, means = dots(covariance)[0]
    direct = [np.mean(y.values[k:] * y.values[: 64 - k]) for k in range(len(lags))]
    np.testing.assert_allclose([lags, means], [2.0 * np.arange(len(lags)), direct], atol=1e-12)
    np.testing.assert_allclose(lines(spectrum, "--")[0][1], lines(spectrum, "-")[0][1] + 0.2 * 2)
    np.testing.assert_allclose(dots(covariance)[1][1], fit.kernel.variance + 0.2)


def test_names_are_plain_and_pyplot_is_left_alone(series, monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("show was called"))
    plt.figure()  # resolves the backend, which is a setting
    before = dict(plt.rcParams)
    texts = plain_texts(series[1].plot())
    assert {"Spectrum of $a_b$", "$t$ lag (days)", "$t$ frequency (cycles per day)"} <= set(texts)
    assert dict(plt.rcParams) == before


def test_long_series_is_pooled_and_keeps_a_sharp_line():
    knots = [0, 0, 0.2, 0.2 + 1e-7, 0.2 + 2e-7, 0.5, 0.5]
    kernel = bsjax.SplineKernel(knots, [2, 2, 2e6, 2, 2], degree=1)
    spectrum, covariance = stub_fit(normal(200_000), kernel, [1.0]).plot().axes
    assert lines(spectrum, "-")[0][1].max() == pytest.approx(1e6)
    assert len(dots(spectrum)[0][0]) <= 1500 and len(dots(covariance)[0][0]) <= 201
    assert dots(spectrum)[0][1].mean() == pytest.approx(1, rel=0.02)


def test_power_past_nyquist_is_folded_back():
    kernel = bsjax.SplineKernel([0, 1.5], [2.0], degree=0)
    spectrum, _ = stub_fit(normal(32), kernel, [1.0]).plot().axes
    np.testing.assert_allclose(lines(spectrum, "-")[0][1], 3)


def test_complex_data_at_given_points():
    x = np.random.default_rng(1).uniform(0, 100, 100)
    y = np.exp(-2j * np.pi * 0.3 * x) + 0.3 * normal(100, 2) @ [1, 1j]
    kernel = bsjax.SplineKernel([-0.5, -0.31, -0.29, 0.5], [0.1, 50, 0.1], degree=0, real=False)
    spectrum, covariance = stub_fit(y - y.mean(), kernel, x=x[:, None], noise=0.1).plot().axes
    omega, power = dots(spectrum)[0]
    sums = np.exp(-2j * np.pi * np.outer(omega, x)) @ (y - y.mean())
    np.testing.assert_allclose(power, np.abs(sums) ** 2 * np.ptp(x) / 100**2, rtol=0.1, atol=0.01)
    assert omega[power.argmax()] == pytest.approx(-0.3, abs=0.01) and omega.max() > 0.49
    assert lines(spectrum, "--")[0][1].mean() == pytest.approx(power.mean(), rel=0.25)
    (lags, real), (_, imaginary) = dots(covariance)[:2]
    assert np.nanmean(np.abs(real + 1j * imaginary - np.exp(-2j * np.pi * 0.3 * lags))) < 0.7
    assert lines(covariance, "--")[0][1][1] < 0  # the fit's imaginary part turns the same way


@pytest.mark.slow
def test_channels_show_who_leads():
    source = normal(67, 2)
    y = np.stack([source[3:, 0], source[:-3, 0] + 0.3 * source[3:, 1]], -1)
    kernel = bsjax.MultivariateKernel([0, 0.5], degree=0, delays=[0.0, 0.0])
    fit = bsjax.fit(pd.DataFrame(y, columns=NAMES[:2]), kernel, method="whittle")
    figure = fit.plot()
    cross = panel(figure, "Cross")
    for lags, values in (lines(cross, "-")[0], dots(cross)[0]):
        assert lags[values.argmax()] == pytest.approx(3, abs=0.2)
    omega, coherence = lines(panel(figure, "Coherence"), "-")[0]
    np.testing.assert_allclose(coherence, fit.kernel.coherence(omega)[:, 1, 0])
    phase = lines(panel(figure, "Phase"), "-")[0][1]
    assert np.nanmax(np.abs(phase - fit.kernel.phase(omega)[:, 1, 0])) < 1e-9
    assert len(panel(figure, "Spectra").collections) == 2 and len(cross.collections) == 1
    assert {"$a_b$", "_x", "_x, $a_b$"} <= set(plain_texts(figure))


def test_twelve_channels_are_each_paired_with_the_first():
    kernel = bsjax.MultivariateKernel([0, 0.5], (np.eye(12) + 1)[None], degree=0)
    figure = stub_fit(normal(32, 12), kernel, [1.0]).plot()
    coherences = [curve for _, curve in lines(panel(figure, "Coherence"), "-")]
    assert len(coherences) == 11
    np.testing.assert_allclose(coherences, 0.25)
    assert len({line.get_color() for line in panel(figure, "Spectra").lines}) == 12
    assert set(NAMES) <= set(plain_texts(figure))


@pytest.mark.slow
@pytest.mark.parametrize("is_gridded", [True, False])
def test_maps_of_a_field_show_its_acf_and_spectrum(is_gridded):
    kernel = bsjax.TensorProductKernel(([-0.5, 0, 0.5], [0, 0.5]), [[3.0], [1.0]], degree=0)
    fit = stub_fit(normal(12, 10), kernel, [1.0, 1.0])
    if not is_gridded:
        x = np.random.default_rng(1).uniform(0, 10, (120, 2))
        fit = stub_fit(normal(120), kernel, x=x, noise=0.5)
    figure = fit.plot()
    tau, acf = read_map(panel(figure, "Autocovariance"))
    np.testing.assert_allclose(acf, kernel.acf(tau), atol=1e-12)
    difference = read_map(panel(figure, "Difference"))[1]
    np.testing.assert_allclose(difference, kernel.separable_difference(tau), atol=1e-12)
    omega, power = read_map(panel(figure, "Spectrum"))
    np.testing.assert_allclose(power[omega.prod(-1) < -0.01], 1.5)
    assert read_map(panel(figure, "Periodogram"))[1].mean() == pytest.approx(1, rel=0.4)
    assert "axis 1 lag (units)" in plain_texts(figure)


def test_three_dimensions_with_channels_are_sliced():
    coefficients = np.array([[2.0, 1.0], [1.0, 1.0]]).reshape(1, 1, 1, 2, 2)
    knots = [-0.5, 0.5], [-0.25, 0.25], [-0.1, 0.1]
    kernel = bsjax.TensorProductKernel(knots, coefficients, degree=0)
    figure = stub_fit(normal(6, 6, 6, 2), kernel, [1.0, 2.0, 5.0]).plot()
    maps = [ax for ax in figure.axes if ax.get_title().startswith("Autocovariance of _x")]
    assert [(ax.get_xlabel()[5], ax.get_ylabel()[5]) for ax in maps] == [
        ("0", "1"),
        ("0", "2"),
        ("1", "2"),
    ]
    tau, acf = read_map(maps[2])
    np.testing.assert_allclose(acf, 0.1 * np.sinc(tau * [0.5, 0.2]).prod(-1), atol=1e-12)
    np.testing.assert_allclose(read_map(panel(figure, "Coherence"))[1], 0.5)


def scattered(x, y, noise=0.0):
    noise = np.broadcast_to(noise, y.shape)
    data = plain_observations(np.nan_to_num(y), np.isfinite(y), noise, None, x, None)
    return _empirical.read_sample(data, np.ones(y.shape[1]))


@pytest.mark.parametrize("pair", [(0, 0), (1, 0)])
def test_binned_products_equal_sums_over_pairs(pair):
    rng = np.random.default_rng(2)
    x, y = rng.integers(0, 6, (150, 2)).astype(float), normal(150, 2, 2) @ [1, 1j]
    y[::7, 0], noise = np.nan, rng.uniform(0, 2, y.shape)
    _, means = _empirical.lag_means(scattered(x, y, noise), *pair, np.array([2.0, 2.0]), 2)
    weights, y = np.isfinite(y) / (1 + noise), np.nan_to_num(y)
    r, s = pair
    for index in np.ndindex(5, 5):
        chosen = np.all(x[:, None] - x == np.array(index) - 2, -1) & ~(np.eye(150) * (r == s) > 0)
        pair_weights = chosen * np.outer(weights[:, r], weights[:, s])
        assert means[index] == pytest.approx(
            y[:, r] @ pair_weights @ y[:, s].conj() / pair_weights.sum()
        )


def test_binned_products_take_memory_for_points_not_for_their_span():
    x = (np.arange(10_000.0) + 1e12 * (np.arange(10_000) >= 5000))[:, None]
    sample = scattered(x, np.ones((10_000, 1)))
    tracemalloc.start()
    _, means = _empirical.lag_means(sample, 0, 0, np.array([5.0]), 5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * len(x)
    np.testing.assert_allclose(np.delete(means, 5), 1)
    assert np.isnan(means[5])  # no two points coincide


@pytest.mark.parametrize("kind", [bsjax.HierarchicalKernel, bsjax.TMeshKernel])
def test_mesh_outlines_every_cell(kind):
    kernel = kind(bsjax.TensorProductKernel((WHOLE, HALF), degree=1)).refine([0, 0], [0.2, 0.2])
    _, ax = plt.subplots()
    ax.set_xlabel("mine")
    assert plot_mesh(kernel, ax) is ax and ax.get_xlabel() == "mine"
    drawn = [path.get_extents().get_points().T for path in ax.collections[0].get_paths()]
    np.testing.assert_allclose(drawn, np.unique(kernel.cells, axis=0))
    assert plot_mesh(kernel).get_xlim() == (-0.5, 0.5)


@pytest.mark.parametrize("ndim", [1, 3])
def test_mesh_in_other_dimensions(ndim):
    kernel = bsjax.HierarchicalKernel(bsjax.TensorProductKernel(([0, 1, 2],) * ndim, degree=0))
    assert len(plot_mesh(kernel).collections[0].get_paths()) == 2 ** min(ndim, 2)


def test_bad_input_is_refused_and_opens_no_figure(series):
    fit = series[1]
    with pytest.raises(TypeError, match="HierarchicalKernel or a TMeshKernel"):
        plot_mesh(fit.kernel)
    with pytest.raises(ValueError, match="batch of fits"):
        jax.tree.map(lambda leaf: np.stack([leaf, leaf]), fit).plot()
    with pytest.raises(ValueError, match="nothing to draw"):
        eqx.tree_at(lambda old: old.log_likelihood, fit, np.nan).plot()
    assert not plt.get_fignums()


def test_missing_matplotlib_names_the_extra(series, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"bsjax\[plot\]"):
        series[1].plot()


def test_another_unit_rescales_lags_frequencies_and_densities(series):
    fit = series[1]
    usual = fit.plot().axes
    spectrum, covariance = fit.plot(unit="hours").axes
    assert spectrum.get_xlabel().endswith("(cycles per hour)")
    assert covariance.get_xlabel().endswith("(hours)")
    ((omega, power),) = lines(spectrum, "-")
    np.testing.assert_allclose(power, 24 * fit.kernel.psd(24 * omega), atol=1e-9)
    ((tau, curve),) = lines(covariance, "-")
    np.testing.assert_allclose(curve, fit.kernel.acf(tau / 24), atol=1e-9)
    np.testing.assert_allclose(dots(spectrum)[0], dots(usual[0])[0] * [[1 / 24], [24]])
    with pytest.raises(ValueError, match="unit must be one of years"):
        fit.plot(unit="metres")
    plain = stub_fit(normal(50), bsjax.SplineKernel(HALF, degree=1), [1.0])
    assert {"lag ($s$)", "frequency (cycles per $s$)"} <= set(plain_texts(plain.plot(unit="$s$")))


def test_a_fit_goes_into_the_users_own_axes(series):
    figure, axes = plt.subplots(1, 3, figsize=(7, 2))
    axes[2].set_title("$x^2$")
    assert series[1].plot(axes=axes[:2]) is figure
    assert [ax.get_title()[:4] for ax in axes] == ["Spec", "Auto", "$x^2"]
    assert axes[2].title.get_parse_math() and tuple(figure.get_size_inches()) == (7, 2)
    series[1].plot(axes=[None, axes[2]])
    assert axes[2].get_title().startswith("Auto") and plt.get_fignums() == [figure.number]
    with pytest.raises(ValueError, match="3 entries, but this fit has 2 panels"):
        series[1].plot(axes=axes)
    with pytest.raises(TypeError, match="axes must be a matplotlib Axes"):
        series[1].plot(axes=figure)

    ax = plt.subplots()[1]
    stub_fit(normal(50, 2), bsjax.MultivariateKernel(HALF, degree=1, channels=2), [1.0]).plot(ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == NAMES[:2]


def test_a_log_axis_shows_the_lowest_frequencies():
    kernel = bsjax.SplineKernel([0, 0, 1e-3, 0.5, 0.5], [1e5, 1, 1], degree=1)
    fit = stub_fit(normal(50_000), kernel, [1.0])
    spectrum = fit.plot().axes[0]
    assert spectrum.get_xscale() == "log"
    assert dots(spectrum)[0][0][0] == pytest.approx(1 / 50_000)
    assert spectrum.get_xlim()[0] < 1 / 50_000
    assert fit.plot(log_frequency=False).axes[0].get_xscale() == "linear"
    with pytest.raises(TypeError, match="log_frequency must be"):
        fit.plot(log_frequency="no")


@pytest.mark.slow
def test_a_fitted_variogram_follows_the_data_in_another_unit_of_time():
    rng = np.random.default_rng(0)
    days, places = rng.uniform(0, 20, (2, 200))
    covariance = np.exp(-abs(days - days[:, None]) / 3 - abs(places - places[:, None]) / 10)
    y = np.linalg.cholesky(covariance) @ rng.normal(size=200)
    x = pd.DataFrame({"t": pd.Timestamp("2020") + pd.to_timedelta(days, "D"), "km": places})
    axes = bsjax.fit(y, x=x).plot(unit="hours").axes
    empirical, fitted = next(ax for ax in axes if ax.get_title() == "Variogram").lines[:2]
    assert fitted.get_ydata()[0] == pytest.approx(empirical.get_ydata()[0], rel=0.3)
    assert fitted.get_ydata()[0] < 0.75 * fitted.get_ydata()[5]
