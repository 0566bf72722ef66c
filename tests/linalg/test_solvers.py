"""Toeplitz, circulant and small Hermitian algebra, against dense NumPy."""

import threading
import time
import warnings

import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bsjax._linalg import algebra, circulant, hermitian, portable, threads
from bsjax._linalg.dense import checked_cholesky, cholesky_inverse
from bsjax._linalg.fourier import fast_length
from bsjax._linalg.gaps import GapLayout, Gaps
from bsjax._linalg.schur import padded_length, predictors, schur
from bsjax._linalg.toeplitz import (
    ToeplitzInverse,
    _has_lost_digits,
    invert,
    toeplitz_form,
    toeplitz_product,
)
from tests.inference.oracles import BAND, JUMPS, LINE, SMOOTH, white

inverted = jax.jit(invert)


@jax.jit
def nested(acf, length):
    """The nested Schur recursion's predictors, and whether it lost too many digits."""
    steps = schur(acf, length, is_nested=True)
    return predictors(acf, steps, length), _has_lost_digits(acf, steps, length)


def adjoint(matrices):
    return matrices.conj().swapaxes(-1, -2)


def moving_average_acf(count, size, real, seed=0):
    taps = white((4, size, size), real, seed) / np.sqrt(4 * size)
    acf = np.zeros((count + 4, size, size), taps.dtype)
    for lag in range(4):
        acf[lag] = (taps[lag:] @ adjoint(taps[: 4 - lag])).sum(0)
    acf[0] += 0.1 * np.eye(size)
    return acf[:count]


def block_toeplitz(acf):
    count, size, _ = acf.shape
    both = np.concatenate([adjoint(acf[:0:-1]), acf])
    blocks = both[np.subtract.outer(range(count), range(count)) + count - 1]
    return blocks.swapaxes(1, 2).reshape(count * size, -1)


@given(st.integers(1, 10**6))
def test_fast_length_is_the_next_power_of_two_times_1_3_or_5(minimum):
    lengths = (odd * 2**power for odd in (1, 3, 5) for power in range(22))
    assert fast_length(minimum) == min(n for n in lengths if n >= minimum)


def time_last(array, count):
    return np.pad(np.moveaxis(array, 0, -1), [(0, 0), (0, 0), (0, count - len(array))])


@given(st.integers(1, 10**7))
def test_padding_is_at_most_a_third(length):
    assert length <= padded_length(length) <= max(16, 4 * length / 3)
    assert padded_length(padded_length(length)) == padded_length(length)


@pytest.mark.parametrize(
    ("capacity", "size", "real", "counts"),
    [
        pytest.param(16, 1, True, [1, 2, 16], id="one leaf"),
        pytest.param(2048, 1, True, [257, 2048], id="two levels"),
        pytest.param(768, 1, False, [256, 700], id="complex"),
        pytest.param(640, 2, True, [1, 515, 640], id="blocks"),
        pytest.param(48, 5, False, [9, 48], id="large complex blocks"),
    ],
)
def test_one_toeplitz_program_for_any_length_with_and_without_gaps(capacity, size, real, counts):
    acf = moving_average_acf(capacity, size, real)
    acf = acf + np.cos(np.arange(capacity))[:, None, None] * np.ones((size, size)) / 5

    @jax.jit
    def run(acf, x, missing, length):
        rows, log_determinant = invert(acf, length)
        solver = ToeplitzInverse.of(acf, rows, length)
        gaps = Gaps.factorise(solver, missing, GapLayout(96, None, capacity))
        around = gaps.solve(solver, x * ~missing[:, None])
        arrays = toeplitz_product(acf, x), solver.solve(x), solver.diagonal_sums(), around
        return arrays, toeplitz_form(acf, x), log_determinant, gaps.log_determinant

    for count in counts:
        x = white((count, size, 2), real)
        kept = np.arange(count * size) % max(3, count * size // 80) != 1
        missing = time_last(~kept.reshape(count, size, 1), capacity)[:, 0]
        arrays, form, whole, extra = run(
            time_last(acf, capacity), time_last(x, capacity), missing, count
        )
        product, solved, sums, around = (
            np.moveaxis(a, -1, 0)[:count] for a in map(np.array, arrays)
        )
        matrix, flat = block_toeplitz(acf[:count]), x.reshape(-1, 2)
        inverse, part = np.linalg.inv(matrix), matrix[np.ix_(kept, kept)]
        blocks = inverse.reshape(count, size, count, size)
        assert_allclose(product.reshape(-1, 2), matrix @ flat, atol=1e-12)
        assert_allclose(form, adjoint(flat) @ matrix @ flat, atol=1e-10)
        assert_allclose(solved.reshape(-1, 2), inverse @ flat, atol=1e-11)
        assert_allclose(whole, np.linalg.slogdet(matrix)[1], rtol=1e-12)
        assert_allclose(sums, [np.trace(blocks, -lag, 0, 2) for lag in range(count)], atol=1e-9)
        assert_allclose(around.reshape(-1, 2)[kept], np.linalg.solve(part, flat[kept]), atol=1e-11)
        assert_allclose(around.reshape(-1, 2)[~kept], 0, atol=1e-11)
        assert_allclose(whole + extra, np.linalg.slogdet(part)[1], rtol=1e-12)


def test_windows_of_gaps_need_the_inverse_only_as_far_as_they_span():
    count = 2048
    acf = moving_average_acf(count, 1, True) + np.cos(np.arange(count))[:, None, None] / 5
    observed = np.random.default_rng(0).random((count, 1)) > 0.2
    short = GapLayout.of(observed, count, 512, 16)
    assert short.span < count / 4

    def value(acf, layout, length):
        solver = ToeplitzInverse.of(acf, invert(acf, length)[0], length)
        return Gaps.factorise(solver, ~observed.T, layout).log_determinant

    found, expected = (
        jax.jit(value, static_argnums=1)(time_last(acf, count), layout, count)
        for layout in (short, GapLayout(512, 16, count))
    )
    assert_allclose(found, expected, rtol=1e-12)


def unit_acf(model, noise, count=2048):
    acf = model.acf(np.arange(count))[:, 0, 0] + noise * (np.arange(count) == 0)
    return acf / acf[0]


def dense_log_determinant(acf):
    return 2 * np.log(np.diag(np.linalg.cholesky(scipy.linalg.toeplitz(acf)))).sum()


@given(st.sampled_from([SMOOTH, LINE, BAND, JUMPS]), st.floats(-6, 1), st.integers(0, 99))
def test_the_nested_recursion_serves_any_spectrum(model, log_noise, seed):
    coefficients = model.coefficients * np.exp(white(model.coefficients.shape, seed=seed))
    acf = unit_acf(model.but(coefficients=coefficients), 0, 640)
    acf[0] *= 1 + 10**log_noise
    found, is_lost = nested(acf[None, None], 640)
    expected = np.linalg.solve(scipy.linalg.toeplitz(acf), np.eye(len(acf))[0])
    assert not is_lost
    assert_allclose(found.forward[0, 0], expected / expected[0], atol=1e-8)
    assert_allclose(found.log_determinant, dense_log_determinant(acf), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 1e-3)])
def test_a_long_sharp_line_needs_no_quadratic_fallback(dtype, tolerance):
    # A constant over white noise is a line at zero, with det = noise^n (1 + n / noise).
    count, noise = 2**16, 2.0**-3
    acf = np.ones((1, 1, count), dtype)
    acf[..., 0] += noise
    found, is_lost = nested(acf, count)
    assert not is_lost
    expected = count * np.log(noise) + np.log1p(count / noise)
    assert_allclose(found.log_determinant, expected, rtol=tolerance)


# The nested recursion alone is off by 0.15 at the lower noise.
@pytest.mark.parametrize(("noise", "tolerance"), [(1e-10, 0.01), (1e-11, 0.05)])
def test_lost_digits_are_recovered(noise, tolerance):
    acf = unit_acf(BAND, noise)
    found = inverted(acf[None, None], 2048)[1]
    assert_allclose(found, dense_log_determinant(acf), rtol=0, atol=tolerance)


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("first_lags", [[1, 0.6], [1, 1.5], [1, np.nan], np.ones(320)])
def test_a_matrix_that_is_not_positive_definite_gives_nan(first_lags, size):
    acf = np.pad(np.array(first_lags, float), (0, 320 - len(first_lags)))
    assert all(np.isnan(part).all() for part in inverted(np.eye(size)[..., None] * acf, 300))


@pytest.mark.parametrize("library", [np, jax.numpy])
def test_an_indefinite_matrix_spoils_no_other_in_its_batch(library):
    matrices = np.tile(np.diag([4.0, 4.0, 4.0]), (2, 3, 1, 1))
    matrices[1, 0, 2, 2] = -1
    inverses = np.asarray(algebra.inverse_factor(library.asarray(matrices))).reshape(6, 3, 3)
    assert np.isnan(inverses[3]).any()
    assert_allclose(np.delete(inverses, 3, 0), np.tile(np.eye(3) / 2, (5, 1, 1)))


def test_a_large_inverse_is_right():
    matrix = block_toeplitz(moving_average_acf(1001, 1, real=False))
    found = jax.jit(cholesky_inverse)(matrix, np.linalg.cholesky(matrix))
    assert_allclose(found, np.linalg.inv(matrix), atol=1e-12)


def test_cholesky_refuses_singular_matrices_at_any_scale():
    matrices = np.array([[[1, c], [c, 1]] for c in (1 - 1e-9, 1 - 2e-16, 1.1)])
    for scale in (1e-30, 1.0, 1e30):
        factors = np.asarray(jax.jit(checked_cholesky)(scale * matrices))
        assert_allclose(factors[0] @ factors[0].T, scale * matrices[0], rtol=1e-14)
        assert np.isnan(factors[1:]).all()


@pytest.mark.parametrize("size", [1, 3, 5])
def test_small_hermitian_routines_match_numpy_at_any_scale(size):
    factors = white((6, size, size), real=False) * np.logspace(-6, 6, size)[:, None]
    matrices, singular = factors @ adjoint(factors), factors[..., :1] @ adjoint(factors[..., :1])
    scale = np.abs(factors).max(-1)
    scale = scale[..., None] * scale[..., None, :]

    @jax.jit
    def run(matrices, singular):
        parts = hermitian.cholesky(matrices), hermitian.inverse(matrices)
        return *parts, *hermitian.whitener(matrices), hermitian.square_root(singular)

    factor, inverse, whitener, log_determinant, root = map(np.asarray, run(matrices, singular))
    assert_allclose(factor, np.linalg.cholesky(matrices), rtol=1e-9)
    assert_allclose(inverse * scale, np.linalg.inv(matrices / scale), rtol=1e-9)
    assert_allclose(whitener @ matrices @ adjoint(whitener) - np.eye(size), 0, atol=1e-9)
    assert_allclose(log_determinant, np.linalg.slogdet(matrices)[1], atol=1e-9)
    assert_allclose((root @ adjoint(root) - singular) / scale, 0, atol=1e-13)


def test_embedding_tells_a_covariance_from_an_indefinite_circulant():
    lags = np.arange(-32, 32)
    for acf, is_covariance in [(0.7 ** np.abs(lags), True), (np.sinc(0.3 * lags), False)]:
        blocks, is_valid = jax.jit(circulant.embed)(acf[:, None, None])
        eigenvalues = np.linalg.eigvalsh(acf[(np.subtract.outer(lags, lags) + 32) % 64])
        assert_allclose(np.sort(np.ravel(blocks).real), eigenvalues, atol=1e-13)
        assert is_valid == (eigenvalues[0] > 0) == is_covariance


@pytest.mark.parametrize("cores", [1, 3])
def test_threads_keep_the_order_of_rows_and_numpys_handling_of_errors(cores, monkeypatch):
    monkeypatch.setattr("bsjax._linalg.threads.cores", lambda: cores)
    rows = np.arange(203.0)
    with np.errstate(divide="ignore"), warnings.catch_warnings(action="error"):
        mapped = portable.map_rows(np, lambda chunk: 1 / (chunk % 50), rows, 4, in_threads=True)
        np.testing.assert_array_equal(mapped, 1 / (rows % 50))
    assert portable.sum_rows(np, np.sum, rows, 4, in_threads=True) == 203 * 101


@pytest.mark.parametrize(
    ("asked", "expected"), [("1", 1), ("3,2", 3), ("64", 8), ("", 8), ("0", 8)]
)
def test_threads_respect_omp_num_threads(asked, expected, monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(8)), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", asked)

    def identity(_):
        time.sleep(0.002)
        return threading.get_ident()

    assert threads.cores() == expected
    assert len(set(threads.map_in_threads(identity, range(64)))) <= expected
