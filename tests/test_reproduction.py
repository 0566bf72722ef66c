"""The scripts that reproduce the paper: resuming runs, simulators and baselines."""

import numpy as np
import pytest
import scipy.integrate
import scipy.stats

from benchmarks import processes
from benchmarks.paper import cells, convergence, matern, ocean, table1, table2


def _score(index):
    return {"value": np.random.default_rng(index).normal(), "converged": index != 1}


def test_an_interrupted_run_resumes_where_it_stopped(tmp_path):
    path, computed = tmp_path / "new" / "cell.jsonl", []

    def score(index):
        computed.append(index)
        if len(computed) == 3:
            raise KeyboardInterrupt
        return _score(index)

    with pytest.raises(KeyboardInterrupt):
        cells.run(path, 5, score)
    with path.open("a") as file:
        file.write('{"value": 0.1')
    resumed = cells.run(path, 5, score)
    np.testing.assert_equal(resumed, cells.run(tmp_path / "whole.jsonl", 5, _score))
    assert path.read_text() == (tmp_path / "whole.jsonl").read_text()
    np.testing.assert_equal(cells.run(path, 2, score)["value"], resumed["value"][:2])
    assert computed == [0, 1, 2, 2, 3, 4]


def test_a_damaged_file_is_named_and_left_alone(tmp_path):
    path = tmp_path / "cell.jsonl"
    path.write_text("not a result\nat all")
    with pytest.raises(ValueError, match=r"cell\.jsonl is damaged"):
        cells.run(path, 2, _score)
    assert path.read_text() == "not a result\nat all"


def test_summaries_give_the_mean_its_error_and_the_unconverged_count(tmp_path, capsys):
    assert cells.mean_and_error(np.array([1.0, 3.0])) == "2.00 ± 1.00"
    cells.show_convergence([cells.run(tmp_path / "cell.jsonl", 3, _score), {}])
    assert "1 of 3 fits" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("series", "setting"), [(table1.series, (5,)), (table2.series, (0.5, 2.0))]
)
def test_more_replicates_leave_the_first_unchanged(series, setting):
    np.testing.assert_array_equal(series(*setting, 4)[:2], series(*setting, 2))


def test_the_error_is_a_mean_over_ten_length_scales():
    truth = processes.matern32(5)(np.arange(201.0))
    truth[[50, 51]] += 0.51
    assert table1.error(truth, 5) == pytest.approx(1)


def test_matern_has_its_closed_forms():
    x = np.linspace(0, 30, 61)
    np.testing.assert_allclose(matern.matern(x, 0.5), np.exp(-x))
    np.testing.assert_allclose(matern.matern(x, 1.5), (1 + x) * np.exp(-x))


def test_the_largest_correlation_has_a_coherence_of_one():
    tau = np.linspace(0, 80, 8001)
    at_zero = np.trapezoid(matern.bivariate_acf(tau, matern.MAX_CORRELATION), axis=0)
    assert at_zero[0, 1] ** 2 == pytest.approx(at_zero[0, 0] * at_zero[1, 1], rel=1e-6)


def _assert_mean_is(samples, expected):
    errors = samples.std(0, ddof=1) / np.sqrt(len(samples))
    np.testing.assert_array_less(np.abs(samples.mean(0) - expected), 5 * errors)


def test_bivariate_draws_have_the_covariance():
    y = matern.draw_bivariate(-0.9, 200, 400, np.random.default_rng(0))
    products = [np.einsum("itr,its->irs", y[:, k : k + 180], y[:, :180]) / 180 for k in range(21)]
    _assert_mean_is(np.stack(products, 1), matern.bivariate_acf(np.arange(21.0), -0.9))


@pytest.mark.parametrize(
    "acf",
    [
        lambda tau: processes.matern32(2)(tau)[:, None, None],
        lambda tau: processes.matern32(20)(tau)[:, None, None],
        lambda tau: matern.bivariate_acf(tau, 0.9),
        lambda tau: matern.bivariate_acf(tau, -0.5, 2.5),
    ],
)
def test_the_parametric_likelihood_is_exact(acf):
    n, index = 200, np.arange(200)
    blocks = acf(index.astype(float))
    covariance = np.block([[blocks[abs(i - j)] for j in index] for i in index])
    y = np.linalg.cholesky(covariance) @ np.random.default_rng(0).normal(size=len(covariance))
    expected = scipy.stats.multivariate_normal(cov=covariance).logpdf(y)
    assert matern.log_likelihood(blocks[:65], y.reshape(n, -1)) == pytest.approx(expected, abs=1e-7)


def test_parametric_fits_recover_long_series():
    rng, tau = np.random.default_rng(0), np.arange(21.0)
    (y,) = processes.draw(processes.matern32(2), 20_000, 1, rng)
    acf, converged = matern.fit_univariate(3 * y, tau)
    assert converged
    np.testing.assert_allclose(acf / 9, processes.matern32(2)(tau), atol=0.08)
    (y,) = matern.draw_bivariate(0.9, 20_000, 1, rng)
    acf, converged = matern.fit_bivariate(y, tau)
    assert converged
    np.testing.assert_allclose(acf, matern.bivariate_acf(tau, 0.9), atol=0.08)


@pytest.mark.parametrize("target", ["smooth", "rough", "matrix"])
def test_each_target_is_a_fourier_pair(target):
    psd, acf = convergence.TARGETS[target]
    omega, tau = np.linspace(-0.5, 0.5, 30_001), np.array([-3, 0, 1.5, 3, 11])
    waves = np.exp(2j * np.pi * np.outer(tau, omega))
    integrand = np.einsum("tf,f...->t...f", waves, psd(omega))
    np.testing.assert_allclose(scipy.integrate.trapezoid(integrand, omega), acf(tau), atol=1e-5)


def test_the_ocean_is_a_fourier_pair_and_drifts_west():
    sizes, (hour, km) = (2880, 512), ocean.SPACING
    psd = ocean.psd(np.fft.fftfreq(sizes[0], hour)[:, None], np.fft.fftfreq(sizes[1], km))
    t, x = np.arange(120)[:, None], np.arange(-50, 51)
    transform = np.fft.ifft2(psd)[t, x] / (hour * km)
    np.testing.assert_allclose(transform, ocean.acf(hour * t, km * x), atol=1e-6)
    assert ocean.acf(2.0, -30.0) > ocean.acf(2.0, 30.0) + 0.3


def test_ocean_draws_have_the_covariance():
    rng, lags = np.random.default_rng(0), np.array([(0, 0), (1, 0), (6, 8), (48, 15), (48, -15)])
    products = [
        [np.mean(y[t : t + 900, 15 + x : 315 + x] * y[:900, 15:315]) for t, x in lags]
        for y in (ocean.draw((960, 350), rng) for _ in range(12))
    ]
    _assert_mean_is(np.array(products), ocean.acf(*(lags * ocean.SPACING).T))
