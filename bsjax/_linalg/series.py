"""The factorised covariance matrix K of a regularly sampled series, which may have gaps."""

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
    """Given a matrix for each lag, as in an ACF, replace that of lag zero by its Hermitian part."""
    is_zero = jnp.arange(len(by_lag))[:, None, None] == 0
    return jnp.where(is_zero, (by_lag + adjoint(by_lag)) / 2, by_lag)


def _unit_variance(acf: Inexact[Array, "n M M"]) -> tuple[Inexact[Array, "M M n"], Array]:
    """Scale an ACF to unit variance in each channel, and move its lag axis last.

    Return that ACF, and the channels' standard deviations.
    """
    scale = jnp.sqrt(jax.lax.stop_gradient(diagonal(acf[0])))
    acf = _hermitian_at_zero(acf / scale[None, :, None] / scale[None, None])
    return jnp.moveaxis(acf, 0, -1), scale


class Stretch(NamedTuple):
    """The range of time steps from a padded series' first observed value to its last.

    The Toeplitz solver works only on this range, so missing values outside it need no correction.
    """

    start: Int[Either, ""] | None  # None if it is known to be zero, which saves the shifts
    length: Int[Either, ""]

    @classmethod
    def of(cls, observed: Bool[Either, "n M"]) -> "Stretch":
        """Return the range from the first time with an observed value to the last."""
        is_seen = observed.any(1)
        start = is_seen.argmax().astype(np.int32)
        length = (len(is_seen) - is_seen[::-1].argmax() - start).astype(np.int32)
        return cls(None if is_known_true(start == 0) else start, length)

    def moved(self, array: Array, sign: int) -> Array:
        """Shift an array's last axis, time, by `sign * start` steps.

        A sign of −1 moves the start of the range to index zero, and +1 moves it back.
        """
        return array if self.start is None else delayed(array, sign * self.start)


def most_inner_gaps(observed: Bool[np.ndarray, "*batch n M"]) -> int:
    """Return the largest number of missing values that any series in a batch has.

    Times before a series' first observed value and after its last are not counted.
    """
    is_seen = np.asarray(observed.any(-1))
    margins = is_seen.argmax(-1) + is_seen[..., ::-1].argmax(-1)
    return int(np.max((~observed).sum((-2, -1)) - margins * observed.shape[-1]))


def one_step_errors(
    acf: Inexact[Array, "n M M"], length: Int[Array, ""], x: Inexact[Array, "n M C"]
) -> tuple[Inexact[Array, "n M C"], Float[Array, "n M"]]:
    """Return the one-step prediction errors of a series without gaps, and their variances.

    Each column of `x` is a series of `length` values, and each value is predicted from all earlier
    times. `acf` includes any noise, and both arrays are padded to a size from `padded_length`.
    """
    acf, scale = _unit_variance(acf)
    errors, variances = prediction_errors(acf, length, jnp.moveaxis(x / scale[None, :, None], 0, 2))
    return errors * scale[None, :, None], variances * scale[None] ** 2


class SeriesFactors(NamedTuple):
    """The covariance matrix of a regularly sampled series with any missing values, factorised.

    `solve` and `squares` take arrays from `standardised`: each channel is scaled to unit variance,
    and time is the last axis and starts at the first observed value.
    """

    scale: Float[Array, "M"]  # each channel's standard deviation
    stretch: Stretch
    observed: Bool[Array, "M n"]
    inverse: ToeplitzInverse
    gaps: Gaps | None
    log_determinant: Float[Array, ""]  # not differentiable; `lag_sums` gives its gradient

    @classmethod
    def of(
        cls,
        acf: Inexact[Array, "n M M"],
        observed: Bool[Array, "n M"],
        stretch: Stretch,
        layout: GapLayout,
    ) -> "SeriesFactors":
        """Factorise the covariance matrix of the observed values, from an ACF that includes noise.

        `acf` must be padded to a size from `padded_length`, and `stretch` is the range of times to
        use, which leaves out the padding. If `layout` splits the missing values into overlapping
        windows, the log-determinant is approximate, but solves stay exact.
        """
        acf, scale = _unit_variance(acf)
        rows, log_determinant = invert(acf, stretch.length)
        inverse = ToeplitzInverse.of(acf, rows, stretch.length)
        log_determinant += 2 * (count_true(observed, scale.dtype, 0) * jnp.log(scale)).sum()
        observed = stretch.moved(observed.T, -1).astype(bool)
        gaps = None
        if layout.capacity:
            missing = ~observed & (jnp.arange(acf.shape[-1])[None] < stretch.length)
            gaps = Gaps.factorise(inverse, missing, layout)
            log_determinant += gaps.log_determinant
        return cls(scale, stretch, observed, inverse, gaps, log_determinant)

    def _masked(self, x: Inexact[Array, "M C n"]) -> Inexact[Array, "M C n"]:
        return jnp.where(self.observed[:, None], x, 0)

    def standardised(self, x: Inexact[Array, "n M C"]) -> Inexact[Array, "M C n"]:
        """Prepare a right-hand side for `solve`: divide each channel by its standard deviation.

        Time also becomes the last axis and starts at the first observed value, and missing values
        become zero.
        """
        x = self.stretch.moved(jnp.moveaxis(x, 0, -1), -1)
        return self._masked(x / self.scale[:, None, None])

    def restored(self, solved: Inexact[Array, "M C n"]) -> Inexact[Array, "M C n"]:
        """Convert a result of `solve`, K⁻¹x, back to the data's units and time origin.

        Time stays the last axis.
        """
        return self.stretch.moved(solved / self.scale[:, None, None], 1)

    def solve(self, x: Inexact[Array, "M C n"]) -> Inexact[Array, "M C n"]:
        """Return K⁻¹x for the covariance K of the observed values, and zero at the missing ones.

        K is scaled to unit variance in each channel, and x must come from `standardised`.
        """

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
        """Fill the missing values of x with their conditional mean given the observed ones.

        x is in the data's units, with time last and counted from `stretch.start`. The mean is
        approximate if the missing values were factorised in overlapping windows. The filled series'
        quadratic form in the complete inverse covariance then slightly exceeds that of the observed
        values, which it otherwise equals.
        """
        scale = self.scale[:, None, None]
        return x if self.gaps is None else scale * self.gaps.refill(self.inverse, x / scale)

    def precisions(self) -> Float[Array, "M n"]:
        """Return the diagonal of the observed values' inverse covariance, in the data's units.

        It is zero at missing values. Each of those takes one solve, and the result is approximate
        if they were factorised in overlapping windows.
        """
        inverse = self.inverse.differentiable()
        total = inverse.diagonal()
        total = total if self.gaps is None else total - self.gaps.explained(inverse)
        return self.stretch.moved(jnp.where(self.observed, total, 0) / self.scale[:, None] ** 2, 1)

    def lag_sums(self) -> Inexact[Array, "n M M"]:
        """Return the inverse covariance matrix summed over the pairs of times at each lag.

        Each positive lag counts its pairs in both orders. The sums P are in the data's units, and
        are the gradient of the covariance's log-determinant in the ACF: its change is
        `Re Σ conj(P) · d(acf)`.
        """
        inverse = self.inverse.differentiable()
        sums = inverse.diagonal_sums()
        if self.gaps is not None:
            sums += self.gaps.lag_sums(inverse)
        # Every lag but zero stands on two diagonals.
        sums = jnp.where(jnp.arange(sums.shape[-1])[None, None] > 0, 2 * sums, sums)
        sums = jnp.moveaxis(sums, -1, 0) / self.scale[None, :, None] / self.scale[None, None]
        return _hermitian_at_zero(sums)

    def squares(self, x: Inexact[Array, "M C n"]) -> Float[Array, "C"]:
        """Return the quadratic form xᴴK⁻¹x of each column x, for the observed values' covariance K.

        x must come from `standardised`. The form is computed as 2 Re sᴴx − sᴴKs with s = K⁻¹x, so
        that its error is of second order in the error of the solve.
        """
        solved = self.solve(x)
        return 2 * (jnp.conj(solved) * x).real.sum((0, 2)) - diagonal(
            toeplitz_form(self.inverse.acf, solved)
        )
