"""The covariance K of a series on a grid, with any gaps, ready for solves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from bsjax._linalg.arrays import Either, adjoint, count_true, diagonal, is_known_true
from bsjax._linalg.fourier import delayed
from bsjax._linalg.gaps import GapLayout, Gaps
from bsjax._linalg.implicit import hermitian_solve
from bsjax._linalg.toeplitz import (
    ToeplitzInverse,
    invert,
    prediction_errors,
    toeplitz_form,
    toeplitz_product,
)


def _hermitian_at_zero(by_lag: Inexact[Array, "n M M"]) -> Inexact[Array, "n M M"]:
    is_zero = jnp.arange(len(by_lag))[:, None, None] == 0
    return jnp.where(is_zero, (by_lag + adjoint(by_lag)) / 2, by_lag)


def _unit_variance(acf: Inexact[Array, "n M M"]) -> tuple[Inexact[Array, "M M n"], Array]:
    """The ACF of channels with unit variance, with time last; and the channels' deviations."""
    scale = jnp.sqrt(jax.lax.stop_gradient(diagonal(acf[0])))
    acf = _hermitian_at_zero(acf / scale[None, :, None] / scale[None, None])
    return jnp.moveaxis(acf, 0, -1), scale


class Stretch(NamedTuple):
    """The steps of a padded series that count. Missing values outside them are no gaps."""

    start: Int[Either, ""] | None  # None is known to be zero
    length: Int[Either, ""]

    @classmethod
    def of(cls, observed: Bool[Either, "n M"]) -> "Stretch":
        """From the first observed time to the last."""
        is_seen = observed.any(1)
        start = is_seen.argmax().astype(np.int32)
        length = (len(is_seen) - is_seen[::-1].argmax() - start).astype(np.int32)
        return cls(None if is_known_true(start == 0) else start, length)

    def moved(self, array: Array, sign: int) -> Array:
        """An array whose last axis is time, delayed by `start` times this sign."""
        return array if self.start is None else delayed(array, sign * self.start)


def most_inner_gaps(observed: Bool[np.ndarray, "*batch n M"]) -> int:
    """The most missing values that any of these series has inside its `Stretch`."""
    is_seen = np.asarray(observed.any(-1))
    margins = is_seen.argmax(-1) + is_seen[..., ::-1].argmax(-1)
    return int(np.max((~observed).sum((-2, -1)) - margins * observed.shape[-1]))


def one_step_errors(
    acf: Inexact[Array, "n M M"], length: Int[Array, ""], x: Inexact[Array, "n M C"]
) -> tuple[Inexact[Array, "n M C"], Float[Array, "n M"]]:
    """For a series without gaps, each value's error given the earlier times, and its variance."""
    acf, scale = _unit_variance(acf)
    errors, variances = prediction_errors(acf, length, jnp.moveaxis(x / scale[None, :, None], 0, 2))
    return errors * scale[None, :, None], variances * scale[None] ** 2


class SeriesFactors(NamedTuple):
    """In its inner form, channels have unit variance, and time is the last axis and starts at 0."""

    scale: Float[Array, "M"]
    stretch: Stretch
    observed: Bool[Array, "M n"]
    inverse: ToeplitzInverse
    gaps: Gaps | None
    log_determinant: Float[Array, ""]  # it has no derivative; `lag_sums` is its slope

    @classmethod
    def of(
        cls,
        acf: Inexact[Array, "n M M"],
        observed: Bool[Array, "n M"],
        stretch: Stretch,
        layout: GapLayout,
    ) -> "SeriesFactors":
        """For an ACF that includes the noise. n must come from `padded_length`.

        The factors are exact if the gaps fit into one window.
        """
        acf, scale = _unit_variance(acf)
        rows, log_determinant = invert(acf, stretch.length)
        inverse = ToeplitzInverse.of(acf, rows, stretch.length)
        log_determinant += 2 * (count_true(observed, scale.dtype, 0) * jnp.log(scale)).sum()
        observed = stretch.moved(observed.T, -1).astype(bool)
        gaps = None
        if layout.room:
            missing = ~observed & (jnp.arange(acf.shape[-1])[None] < stretch.length)
            gaps = Gaps.factorise(inverse, missing, layout)
            log_determinant += gaps.log_determinant
        return cls(scale, stretch, observed, inverse, gaps, log_determinant)

    def _masked(self, x: Inexact[Array, "M C n"]) -> Inexact[Array, "M C n"]:
        return jnp.where(self.observed[:, None], x, 0)

    def standardised(self, x: Inexact[Array, "n M C"]) -> Inexact[Array, "M C n"]:
        """A right-hand side in the inner form."""
        x = self.stretch.moved(jnp.moveaxis(x, 0, -1), -1)
        return self._masked(x / self.scale[:, None, None])

    def restored(self, solved: Inexact[Array, "M C n"]) -> Inexact[Array, "M C n"]:
        """A solution in the data's units and at the data's times, with time still last."""
        return self.stretch.moved(solved / self.scale[:, None, None], 1)

    def solve(self, x: Inexact[Array, "M C n"]) -> Inexact[Array, "M C n"]:
        """K⁻¹x, in the inner form."""

        def solve(x: Array) -> Array:
            x = self._masked(x)
            gaps = self.gaps
            return self._masked(
                self.inverse.solve(x) if gaps is None else gaps.solve(self.inverse, x)
            )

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
        inverse = self.inverse.differentiable()
        total = inverse.diagonal()
        total = total if self.gaps is None else total - self.gaps.explained(inverse)
        return self.stretch.moved(jnp.where(self.observed, total, 0) / self.scale[:, None] ** 2, 1)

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
