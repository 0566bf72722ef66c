"""The covariance K of a series on a grid, with any gaps, ready for solves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from bsjax._linalg.arrays import adjoint, count_true, diagonal
from bsjax._linalg.gaps import GapLayout, Gaps
from bsjax._linalg.implicit import hermitian_solve
from bsjax._linalg.toeplitz import (
    ToeplitzInverse,
    invert,
    toeplitz_form,
    toeplitz_product,
)


def _hermitian_at_zero(by_lag: Inexact[Array, "n M M"]) -> Inexact[Array, "n M M"]:
    is_zero = jnp.arange(len(by_lag))[:, None, None] == 0
    return jnp.where(is_zero, (by_lag + adjoint(by_lag)) / 2, by_lag)


class SeriesFactors(NamedTuple):
    """Inside, channels have unit variance and time is the last axis."""

    scale: Float[Array, "M"]
    observed: Bool[Array, "M n"]
    inverse: ToeplitzInverse
    gaps: Gaps | None
    log_determinant: Float[Array, ""]  # it has no derivative; `lag_sums` is its slope

    @classmethod
    def of(
        cls,
        acf: Inexact[Array, "n M M"],
        observed: Bool[Array, "n M"],
        length: Int[Array, ""],
        layout: GapLayout,
    ) -> "SeriesFactors":
        """For an ACF that includes the noise, of which the first `length` places count.

        n must come from `padded_length`. The factors are exact if the gaps have a single window.
        """
        scale = jnp.sqrt(jax.lax.stop_gradient(diagonal(acf[0])))
        acf = _hermitian_at_zero(acf / scale[None, :, None] / scale[None, None])
        acf = jnp.moveaxis(acf, 0, -1)
        rows, log_determinant = invert(acf, length)
        inverse = ToeplitzInverse.of(acf, rows, length)
        gaps = None
        if layout.room:
            missing = ~observed.T & (jnp.arange(len(observed))[None] < length)
            gaps = Gaps.factorise(inverse, missing, layout)
            log_determinant += gaps.log_determinant
        log_determinant += 2 * (count_true(observed, scale.dtype, 0) * jnp.log(scale)).sum()
        return cls(
            scale=scale,
            observed=observed.T,
            inverse=inverse,
            gaps=gaps,
            log_determinant=log_determinant,
        )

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
            lambda x: self._masked(toeplitz_product(self.inverse.acf, self._masked(x))), solve, x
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

    def lag_sums(self) -> Inexact[Array, "n M M"]:
        """K⁻¹ summed by lag, in the data's units: P with d log det K = Re Σ conj(P) d acf."""
        inverse = self.inverse.differentiable()
        sums = inverse.diagonal_sums()
        if self.gaps is not None:
            sums += self.gaps.lag_sums(inverse)
        # Every lag but zero stands on two diagonals.
        sums = jnp.where(jnp.arange(sums.shape[-1])[None, None] > 0, 2 * sums, sums)
        sums = jnp.moveaxis(sums, -1, 0) / self.scale[None, :, None] / self.scale[None, None]
        return _hermitian_at_zero(sums)

    def squares(self, x: Inexact[Array, "M C n"]) -> Float[Array, "C"]:
        """xᴴK⁻¹x, as 2 Re sᴴx − sᴴKs for s = K⁻¹x. Its error is of second order in that of s."""
        solved = self.solve(x)
        return 2 * (jnp.conj(solved) * x).real.sum((0, 2)) - diagonal(
            toeplitz_form(self.inverse.acf, solved)
        )
