"""The exact solver for a series on a grid."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from bsjax._data.dataset import Observations
from bsjax._kernels.spectrum import Spectrum
from bsjax._likelihoods.solver import Covariance, Solver, Terms
from bsjax._linalg.arrays import adjoint, diagonal, diagonal_matrix, in_own_modes
from bsjax._linalg.gaps import Gaps
from bsjax._linalg.implicit import hermitian_solve, inverse_form
from bsjax._linalg.schur import padded_length
from bsjax._linalg.toeplitz import (
    ToeplitzInverse,
    following,
    invert,
    toeplitz_form,
    toeplitz_product,
)


class Factorisation(NamedTuple):
    """K, ready for solves. Inside, channels have unit variance and time is the last axis."""

    acf: Inexact[Array, "M M n"]
    scale: Float[Array, "M"]
    observed: Bool[Array, "M n"]
    inverse: ToeplitzInverse
    gaps: Gaps | None
    log_determinant: Float[Array, ""]

    def _masked(self, x: Inexact[Array, "M C n"]) -> Inexact[Array, "M C n"]:
        return jnp.where(self.observed[:, None], x, 0)

    def standardised(self, x: Inexact[Array, "n M C"]) -> Inexact[Array, "M C n"]:
        """A right-hand side in the inner form."""
        return self._masked(jnp.moveaxis(x, 0, -1) / self.scale[:, None, None])

    def solve(self, x: Inexact[Array, "M C n"]) -> Inexact[Array, "M C n"]:
        """K⁻¹x."""

        def solve(x: Array) -> Array:
            x = self._masked(x)
            filled = x if self.gaps is None else self.gaps.fill(self.inverse, x)
            return self._masked(self.inverse.solve(filled))

        return hermitian_solve(
            lambda x: self._masked(toeplitz_product(self.acf, self._masked(x))), solve, x
        )

    def refilled(self, x: Inexact[Array, "M C n"]) -> Inexact[Array, "M C n"]:
        """x, in the data's units, with about its conditional mean in the gaps, by no iteration.

        The whole series' xᴴT⁻¹x is then xᴴK⁻¹x, or slightly more.
        """
        scale = self.scale[:, None, None]
        return x if self.gaps is None else scale * self.gaps.refill(self.inverse, x / scale)

    def precisions(self) -> Float[Array, "M n"]:
        """The diagonal of K⁻¹, in the data's units. Each gap costs a solve."""
        total = self.inverse.diagonal()
        total = total if self.gaps is None else total - self.gaps.explained(self.inverse)
        return jnp.where(self.observed, total, 0) / self.scale[:, None] ** 2

    def products(self, x: Inexact[Array, "M C n"]) -> Inexact[Array, "C C"]:
        """xᴴK⁻¹x."""
        return inverse_form(toeplitz_form, self.acf, x, self.solve(x))


@jax.custom_jvp
def _with_slope(
    log_determinant: Array, acf: Array, rows: Array, length: Array, gaps: Gaps | None
) -> Float[Array, ""]:
    """`log_determinant`, as a function of `acf`."""
    return log_determinant


@_with_slope.defjvp
@in_own_modes
def _with_slope_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, acf, rows, length, gaps = primals
    sums = ToeplitzInverse.of(following(acf, rows, length), length).diagonal_sums()
    # tr T⁻¹ dT, in which every lag but zero stands on two diagonals.
    slope = jnp.conj(2 * sums).at[..., 0].divide(2)
    slope = slope if gaps is None else slope + gaps.slope(acf, rows, length)
    return _with_slope(*primals), (slope * tangents[1]).real.sum()


class Toeplitz(Solver):
    """O(n log² n) time. The data are padded to one of a few sizes, and their length is traced."""

    length: Int[Array, ""]
    room: int = eqx.field(static=True)  # for gaps
    gap_neighbours: int | None = eqx.field(static=True)

    @classmethod
    def of(cls, data: Observations, gap_neighbours: int | None = None) -> "Toeplitz":
        """The solver for a series with uniform noise. It is exact without `gap_neighbours`."""
        length = len(data.values)
        data = data.padded(padded_length(length))
        takes_any = gap_neighbours is not None and data.most_missing is None
        room = data.values.size if takes_any else data.room_for_missing
        return cls(data, jnp.asarray(length, jnp.int32), room, gap_neighbours)

    def lags(self) -> Float[Array, "n 1"]:
        return self.data.locations()

    def factorise(self, covariance: Covariance, noise: Float[Array, "M"]) -> Factorisation:
        """K for this covariance."""
        data, acf = self.data, covariance
        if isinstance(acf, Spectrum):
            assert data.spacing is not None
            acf = acf.acf_grid(data.shape, data.spacing, jnp.zeros_like(data.spacing))
        acf = acf.at[0].set((acf[0] + adjoint(acf[0])) / 2 + diagonal_matrix(noise))
        scale = jnp.sqrt(jax.lax.stop_gradient(diagonal(acf[0])))
        acf = jnp.moveaxis(acf / scale[None, :, None] / scale[None, None], 0, -1)
        acf = acf.astype(data.values.dtype)
        rows, log_determinant = invert(acf, self.length)
        inverse, gaps = ToeplitzInverse.of(rows, self.length), None
        if self.room:
            missing = ~data.observed.T & (jnp.arange(len(data.values))[None] < self.length)
            gaps = Gaps.factorise(inverse, missing, self.room, self.gap_neighbours)
            log_determinant += gaps.log_determinant
        log_determinant = _with_slope(log_determinant, acf, rows, self.length, gaps)
        log_determinant += 2 * (data.observed.sum(0).astype(data.dtype) * jnp.log(scale)).sum()
        return Factorisation(acf, scale, data.observed.T, inverse, gaps, log_determinant)

    def terms(
        self, covariance: Covariance, noise: Float[Array, "M"], x: Inexact[Array, "n M C"]
    ) -> Terms:
        factors = self.factorise(covariance, noise)
        return Terms(factors.log_determinant, factors.products(factors.standardised(x)))
