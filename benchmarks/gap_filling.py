"""Speed and error of filling the gaps of a satellite image, in float64.

BSJAX_TEST_DATA names the folder that holds the image.
"""

import os
import pathlib

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse.linalg

import bsjax
from benchmarks.harness import duration, main, once, peak_gigabytes, report

_NOISE = 0.1


def matern_kernel() -> bsjax.Kernel:
    """An exponential covariance with a range of 30 cells and a variance of 10, as cubic splines."""
    half = np.sinh(np.linspace(0, np.arcsinh(0.5 / 0.005), 13)) * 0.005
    signed = np.pad(np.r_[-half[:0:-1], half], 3, mode="edge")
    knots = signed, np.r_[-half[2:0:-1], half, [0.5] * 3]
    first, second = (np.convolve(axis_knots[1:-1], np.ones(3) / 3, "valid") for axis_knots in knots)
    shape = (1 + (2 * np.pi * 30) ** 2 * (first[:, None] ** 2 + second**2)) ** -1.5
    shape[:, 0] /= 2  # the B-spline centred on zero frequency is its own mirror image
    kernel_class = bsjax.TensorProductKernel
    return kernel_class(knots, 10 * shape / kernel_class(knots, shape, degree=3).variance, degree=3)


def dense_prediction(
    kernel: bsjax.Kernel, y: np.ndarray, noise: float, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Predictive means and variances at the target cells of an image, by SciPy's dense Cholesky."""
    rows, columns = y.shape
    acf_table = np.asarray(kernel.acf_grid((2 * rows, 2 * columns), 1.0, (-rows, -columns))).ravel()
    observed_index, target_index = (
        cells @ [2 * columns, 1] for cells in (np.argwhere(~np.isnan(y)), targets)
    )
    zero_lag = rows * 2 * columns + columns
    covariance = acf_table[np.subtract.outer(observed_index + zero_lag, observed_index)]
    covariance[np.diag_indices(len(observed_index))] += noise
    factor = scipy.linalg.cholesky(covariance.T, lower=True, overwrite_a=True)
    right_sides = np.column_stack(
        [y[~np.isnan(y)], acf_table[np.subtract.outer(observed_index + zero_lag, target_index)]]
    )
    white = scipy.linalg.solve_triangular(factor, right_sides, lower=True)
    return white[:, 0] @ white[:, 1:], acf_table[zero_lag] - (white[:, 1:] ** 2).sum(0)


def _satellite() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    with np.load(pathlib.Path(os.environ["BSJAX_TEST_DATA"]) / "satellite_temperature.npz") as file:
        y, truth = (
            file[name].astype(float) - np.nanmean(file["train"]) for name in ("train", "truth")
        )
    is_target = np.isnan(y) & ~np.isnan(truth)
    return y, np.argwhere(is_target), truth[is_target]


def satellite() -> None:
    (y, targets, truth), kernel, results = _satellite(), matern_kernel(), []

    def predict() -> bsjax.Prediction:
        results.append(bsjax.predict(kernel, y, targets, spacing=(1, 1), noise=_NOISE))
        return results[-1]

    first, later, peak = once(predict), once(predict), peak_gigabytes()
    report(
        f"`predict`, {len(targets):,} cells of a 300 × 500 image, with variances",
        f"{duration(later)}; first call {duration(first)}; peak {peak:.1f} GB",
        f"RMSE {np.sqrt(np.mean((results[0].mean - truth) ** 2)):.2f}",
    )


def satellite_error() -> None:
    y, kernel = _satellite()[0][:120, 200:380], matern_kernel()  # around the largest cloud
    targets = np.argwhere(np.isnan(y))[::5]
    mean, variance = bsjax.predict(kernel, y, targets, spacing=(1, 1), noise=_NOISE)
    true_mean, true_variance = dense_prediction(kernel, y, _NOISE, targets)
    excess = np.asarray(variance) / true_variance - 1
    report(
        f"{len(targets):,} cells of a 120 × 180 part, {np.isnan(y).mean():.0%} missing",
        f"means within {np.max(abs(mean - true_mean) / true_variance**0.5):.1e} deviations",
        f"of dense algebra; variances {excess.min():.1%} to {excess.max():.1%} too large",
    )


def whole_image_error() -> None:
    """Check the whole image against conjugate gradients, since a dense matrix is too large."""
    (y, targets, _), kernel = _satellite(), matern_kernel()
    predicted = bsjax.predict(kernel, y, targets, spacing=(1, 1), noise=_NOISE)
    mean, variance = map(np.asarray, predicted)
    acf_table = np.asarray(kernel.acf_grid((600, 1000), 1.0, (-300, -500)))
    gain, is_observed = scipy.fft.rfft2(np.fft.ifftshift(acf_table)).real, ~np.isnan(y)

    def filtered(values: np.ndarray, gain: np.ndarray) -> np.ndarray:
        image = np.zeros(acf_table.shape)
        image[:300, :500][is_observed] = values
        return scipy.fft.irfft2(gain * scipy.fft.rfft2(image))[:300, :500]

    def operator(gain: np.ndarray) -> scipy.sparse.linalg.LinearOperator:
        shape = (is_observed.sum(),) * 2
        return scipy.sparse.linalg.LinearOperator(shape, lambda x: filtered(x, gain)[is_observed])

    def solve(right_side: np.ndarray, tolerance: float) -> np.ndarray:
        matrix, preconditioner = operator(gain + _NOISE), operator(1 / (abs(gain) + _NOISE))
        solution, failure = scipy.sparse.linalg.cg(
            matrix, right_side, rtol=tolerance, M=preconditioner
        )
        assert not failure
        return solution

    error = mean - filtered(solve(y[is_observed], 1e-8), gain)[tuple(targets.T)]
    chosen, excess = np.argsort(variance)[np.linspace(0, len(targets) - 1, 6).astype(int)], []
    for (row, column), predicted_variance in zip(targets[chosen], variance[chosen], strict=True):
        cross = acf_table[300 - row : 600 - row, 500 - column : 1000 - column][is_observed]
        excess.append(predicted_variance / (acf_table[300, 500] - cross @ solve(cross, 1e-4)) - 1)
    report(
        f"All {len(targets):,} cells, against SciPy's conjugate gradients",
        f"means within {np.max(abs(error) / variance**0.5):.1e} deviations",
        f"variances up to {max(excess):.1%} too large, at six cells that span their range",
    )


if __name__ == "__main__":
    main("benchmarks.gap_filling", [satellite, satellite_error, whole_image_error])
