"""Toeplitz, circulant and small Hermitian algebra, against dense NumPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bsjax._linalg import circulant, hermitian
from bsjax._linalg.cepstral import cepstral_inverse
from bsjax._linalg.dense import checked_cholesky
from bsjax._linalg.fourier import Fourier, fast_length
from bsjax._linalg.gaps import Gaps
from bsjax._linalg.toeplitz import ToeplitzInverse, invert
from tests.inference.oracles import BAND, COMPLEX, JUMPS, LINE, SMOOTH, white

cepstral = jax.jit(cepstral_inverse)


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
def test_fast_length_is_the_smallest_of_its_kind(minimum):
    lengths = (odd * 2**power for odd in (1, 3, 5) for power in range(22))
    assert fast_length(minimum) == min(n for n in lengths if n >= minimum)


# 515 rows of blocks take the recursion through two stages.
@pytest.mark.parametrize(("count", "size", "real"), [(2, 1, True), (515, 2, True), (9, 4, False)])
def test_toeplitz_inverse_with_and_without_gaps(count, size, real):
    acf, x = moving_average_acf(count, size, real), white((count, size, 2), real)
    kept = np.arange(count * size) % max(3, count // 3) != 0

    @jax.jit
    def run(acf, x):
        columns, log_determinant = invert(acf)
        solver = ToeplitzInverse.from_columns(columns)
        sums = Fourier.for_convolving(acf).backward(solver.diagonal_sums(), count)
        gaps = Gaps.factorise(solver, jax.numpy.asarray(kept.reshape(count, size)), 16)
        around = solver.solve(gaps.fill(solver, x))
        product = circulant.toeplitz_product(acf, x)
        return product, solver.solve(x), log_determinant, sums, around, gaps.log_determinant

    product, solved, log_determinant, sums, around, extra = map(np.asarray, run(acf, x))
    matrix, flat = block_toeplitz(acf), x.reshape(-1, 2)
    inverse, part = np.linalg.inv(matrix), matrix[np.ix_(kept, kept)]
    blocks = inverse.reshape(count, size, count, size)
    assert_allclose(product.reshape(-1, 2), matrix @ flat, atol=1e-12)
    assert_allclose(solved.reshape(-1, 2), inverse @ flat, atol=1e-11)
    assert_allclose(log_determinant, np.linalg.slogdet(matrix)[1], rtol=1e-12)
    assert_allclose(sums, [np.trace(blocks, -lag, 0, 2) for lag in range(count)], atol=1e-9)
    assert_allclose(around.reshape(-1, 2)[kept], np.linalg.solve(part, flat[kept]), atol=1e-11)
    assert_allclose(around.reshape(-1, 2)[~kept], 0, atol=1e-11)
    assert_allclose(log_determinant + extra, np.linalg.slogdet(part)[1], rtol=1e-12)


def check_cepstral(acf):
    column, log_determinant, is_right = cepstral(acf / acf[0])
    if is_right:
        matrix = block_toeplitz(acf[:, None, None] / acf[0])
        expected = np.linalg.solve(matrix, np.eye(len(acf))[0])
        assert_allclose(column, expected, atol=1e-8 * abs(expected[0]))
        assert_allclose(log_determinant, np.linalg.slogdet(matrix)[1], rtol=1e-9, atol=1e-9)
    return bool(is_right)


@pytest.mark.parametrize("model", [SMOOTH, COMPLEX])
def test_fft_route_serves_smooth_spectra(model):
    assert check_cepstral(model.acf(np.arange(300))[:, 0, 0])


@given(st.sampled_from([SMOOTH, LINE, BAND, JUMPS]), st.floats(-6, 1), st.integers(0, 99))
def test_fft_route_is_right_whenever_it_says_so(model, log_noise, seed):
    coefficients = model.coefficients * np.exp(white(model.coefficients.shape, seed=seed))
    acf = model.but(coefficients=coefficients).acf(np.arange(300))[:, 0, 0]
    acf[0] *= 1 + 10**log_noise
    check_cepstral(acf)


@pytest.mark.parametrize("first_lags", [[1, 0.6], [1, 1.5], [1, np.nan], np.ones(300)])
def test_a_matrix_that_is_not_positive_definite_gives_nan(first_lags):
    acf = np.pad(np.array(first_lags, float), (0, 300 - len(first_lags)))
    assert not cepstral(acf)[2]
    assert all(np.isnan(part).all() for part in jax.jit(invert)(acf[:, None, None]))


def test_cholesky_refuses_singular_matrices_at_any_scale():
    matrices = np.array([[[1, c], [c, 1]] for c in (1 - 1e-9, 1 - 2e-16, 1.1)])
    for scale in (1e-30, 1.0, 1e30):
        factors = np.asarray(jax.jit(checked_cholesky)(scale * matrices))
        assert_allclose(factors[0] @ factors[0].T, scale * matrices[0], rtol=1e-14)
        assert np.isnan(factors[1:]).all()


@pytest.mark.parametrize("size", [1, 3, 5])
def test_small_hermitian_matrices(size):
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
