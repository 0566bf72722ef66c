"""The part of a prediction that does not depend on its targets, and the part that does."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from bsjax._data.observations import Observations
from bsjax._kernels.kernel import Kernel
from bsjax._kernels.spectrum import Spectrum
from bsjax._likelihoods.choose import toeplitz_likelihood
from bsjax._likelihoods.lags import GridLags, grid_acf, lag_positions
from bsjax._likelihoods.steps_table import StepsTable, steps_table
from bsjax._likelihoods.vecchia.space import CHUNK_ENTRIES
from bsjax._linalg.arrays import (
    adjoint,
    einsum,
    is_concrete,
    map_batched_off_cpu,
    map_for_platform,
    nan_unless,
    run_if,
    squared_magnitude,
    summed,
    take,
)
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.compiling import compiled
from bsjax._linalg.dense import cholesky_with_verdict, observed_covariance
from bsjax._linalg.lapack import solve_lower
from bsjax._linalg.portable import in_place_of, on_host
from bsjax._linalg.series import SeriesFactors
from bsjax._prediction.quantity import Quantity

Columns = Inexact[Array, "n M C"]  # y, and any terms of its mean
# The targets' means given each column, and the variances that the data explain.
Explained = tuple[Inexact[Array, "t M C"], Float[Array, "t M"]]

_FEW_TARGETS = 16  # any number of concrete targets up to this shares one dense program


class Solved(eqx.Module):
    """Some columns, solved with the covariance of their data."""

    @abc.abstractmethod
    def at(self, quantity: Quantity, data: Observations, targets: Compensated) -> Explained:
        """For the data that it was made from."""


def dense_covariance(
    spectrum: Spectrum, data: Observations, known: StepsTable | None = None
) -> Inexact[Array, "N N"]:
    """K, with an independent unit variable for each missing value."""
    if data.spacing is None:
        gram = spectrum.gram(data.places())
    else:
        if known is None or spectrum.linear is None:
            table = grid_acf(spectrum, data)
        else:
            tables = (known[: len(data.values)] / data.spacing[0],)
            later = GridLags.up_to(data.shape).acf_from_tables(tables, spectrum.linear)
            table = jnp.concatenate([adjoint(later[:0:-1]), later])
        places = lag_positions(data.shape)
        table = table.reshape(-1, *table.shape[-2:])
        blocks = take(table, places[:, None] - places[None] + len(table) // 2)
        gram = jnp.swapaxes(blocks, 1, 2).reshape(data.values.size, -1)
    _, observed, variances = data.rows()
    return observed_covariance(gram, variances.ravel(), observed.ravel())


class DenseSolved(Solved):
    """K = L Lᴴ."""

    by_column: Inexact[Array, "N*N"]  # L, in the order in which LAPACK reads it without a copy
    is_valid: Bool[Array, ""]
    white: Inexact[Array, "N C"]  # L⁻¹ times the columns

    @classmethod
    def of(cls, kernel: Kernel, data: Observations, columns: Columns) -> "DenseSolved":
        return _solve_dense(kernel, data, columns, steps_table(kernel, data))

    def at(self, quantity: Quantity, data: Observations, targets: Compensated) -> Explained:
        count = len(targets)
        if count >= _FEW_TARGETS or not is_concrete(self, targets):
            return _dense_at(self, quantity, data, targets, np.ones(count, bool))

        def padded(part: Array) -> Array:
            widths = [(0, _FEW_TARGETS - count), (0, 0)]
            return in_place_of(part, np.pad(part, widths))

        is_wanted = np.arange(_FEW_TARGETS) < count
        found = _dense_at(self, quantity, data, jax.tree.map(padded, targets), is_wanted)
        return jax.tree.map(lambda part: in_place_of(part, on_host(part)[:count]), found)


@compiled
def _solve_dense(
    kernel: Kernel, data: Observations, columns: Columns, known: StepsTable | None
) -> DenseSolved:
    factor, is_valid = cholesky_with_verdict(
        dense_covariance(kernel._spectrum(data.dtype), data, known)
    )
    white = solve_lower(factor, columns.reshape(len(factor), -1))
    return DenseSolved(factor.T.ravel(), is_valid, white)


@compiled
def _dense_at(
    solved: DenseSolved,
    quantity: Quantity,
    data: Observations,
    targets: Compensated,
    is_wanted: Bool[np.ndarray, "t"],
) -> Explained:
    spectrum = quantity.cross(data.dtype)
    locations = data.places()
    size = data.values.size

    def with_one(row: tuple[Compensated, Array]) -> Array:
        """The data's covariance with one target. A target that only pads takes no time."""
        target, is_wanted = row
        zero = jnp.zeros((size, data.channels), data.values.dtype)
        return run_if(
            is_wanted, lambda: spectrum.gram(locations, target[None]).astype(zero.dtype), zero
        )

    def predict(rows: tuple[Compensated, Array]) -> Explained:
        targets = rows[0]
        if len(targets) <= _FEW_TARGETS:
            cross = jnp.moveaxis(jax.lax.map(with_one, rows), 0, 1).reshape(size, -1)
        else:
            cross = spectrum.gram(locations, targets)
        cross = jnp.where(data.observed.reshape(-1, 1), cross, 0)
        gains = solve_lower(solved.by_column.reshape(size, size).T, cross)
        gains = gains.reshape(size, len(targets), -1)
        means = einsum("ntm,nc->tmc", jnp.conj(gains), solved.white)
        return nan_unless(solved.is_valid, means), nan_unless(
            solved.is_valid, summed(squared_magnitude(gains), 0)
        )

    at_once = 4 * CHUNK_ENTRIES // (size * data.channels)
    return map_for_platform(predict, (targets, is_wanted), at_once)


def series_factors(spectrum: Spectrum, data: Observations) -> SeriesFactors:
    """K for a long series, which it pads."""
    likelihood = toeplitz_likelihood(data)
    return likelihood.factorise(likelihood.acf(spectrum))


class SeriesSolved(Solved):
    """K is block Toeplitz, but for its gaps."""

    factors: SeriesFactors
    weights: Inexact[Array, "M C n"]  # K⁻¹ times the columns, in the factors' inner form

    @staticmethod
    @compiled
    def of(kernel: Kernel, data: Observations, columns: Columns) -> "SeriesSolved":
        factors = series_factors(kernel._spectrum(data.dtype), data)
        padding = [(0, factors.observed.shape[-1] - len(columns)), (0, 0), (0, 0)]
        return SeriesSolved(factors, factors.solve(factors.standardised(jnp.pad(columns, padding))))

    @compiled
    def at(self, quantity: Quantity, data: Observations, targets: Compensated) -> Explained:
        spectrum = quantity.cross(data.dtype)
        factors = self.factors

        def with_one(target: Array) -> Array:
            return spectrum.acf_grid(factors.observed.shape[-1:], data.spacing, -target)

        def predict(targets: Array) -> Explained:
            cross = jax.vmap(factors.standardised)(
                map_batched_off_cpu(with_one, targets, len(targets))
            )
            means = einsum("trmn,rcn->tmc", jnp.conj(cross), self.weights)
            return means, jax.vmap(factors.squares)(cross)

        return map_for_platform(
            predict, targets.total, CHUNK_ENTRIES // (data.values.size * data.channels)
        )
