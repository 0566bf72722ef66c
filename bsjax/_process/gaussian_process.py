"""A Gaussian process at known locations."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, PRNGKeyArray

from bsjax._arguments import BATCH_ADVICE, whole_number
from bsjax._data.aliases import Lengths, Locations, Sizes, Values
from bsjax._data.checks import check_squares
from bsjax._data.domain import Domain
from bsjax._data.mean import Mean
from bsjax._data.noise import Noise
from bsjax._data.observations import Observations, round_missing
from bsjax._data.reading import masked
from bsjax._data.reading_noise import read_noise
from bsjax._devices import on_any_mesh
from bsjax._kernels.kernel import Kernel, check_kernel
from bsjax._likelihoods.checks import check_widths_for, require_finite, suited_to
from bsjax._likelihoods.functions import log_density
from bsjax._likelihoods.set_up import method_for_complete
from bsjax._linalg.arrays import (
    Either,
    concrete,
    in_required_modes,
    is_concrete,
    namespace,
    precision_of,
)
from bsjax._linalg.compiling import compiled
from bsjax._linalg.portable import on_device, on_host, setting
from bsjax._process.conditional import Conditional
from bsjax._process.sampling import add_noise, draw_process


class GaussianProcess(eqx.Module):
    """A Gaussian process at fixed locations: the distribution of data, given a kernel.

    It holds the kernel, the grid or points, the noise and the mean. It is a pytree, and can be
    built under `jit`, `vmap` and `grad`.

    Args:
        kernel: Any kernel.
        shape: The grid's size on each axis, without channels.
        spacing: The grid's step, with one entry for each axis. The grid starts at 0. None means 1,
            and data whose index has another step are then refused.
        x: Points of shape (n,) or (n, D), or times, in place of a grid.
        width: If each value is a mean over a box centred on its point, the size of that box: one
            number or time span, one for each axis, or one for each point. Noise is added after
            averaging.
        noise: The variance of white measurement error, also called the nugget: a scalar, one for
            each channel, or one for each value.
        mean: A scalar, one for each channel, or one for each value.
        method: The likelihood of `log_prob`: "gaussian", which is exact, "vecchia", "whittle" or
            "debiased_whittle". "auto" chooses as `fit` does for a given kernel and data without
            gaps: exact for up to 600 values, and for a series on a grid with uniform noise and
            length × channels² ≤ 8,192; otherwise an approximation.
        neighbours: In Vecchia's likelihood, the number of earlier points on which each point is
            conditioned; None means 30. If it is set, `condition(y).predict` too uses only that many
            nearest points for each target. The other methods of a `Conditional` ignore it.

    Attributes:
        kernel: The kernel.
        noise: The variances of the measurement error.
        mean: The mean of the data.
        method: The name of the likelihood, with "auto" resolved.
        neighbours: The `neighbours` argument, unchanged.

    Example:
        >>> kernel = bsjax.PeakKernel(0.1, 0.01, 1.0)
        >>> gp = bsjax.GaussianProcess(kernel, x=[0.0, 0.7, 2.5], noise=0.1)
        >>> gp.shape, gp.method
        ((3,), 'gaussian')
    """

    kernel: Kernel
    noise: Float[Either, "..."]
    mean: Inexact[Either, "..."]
    method: str = eqx.field(static=True)
    neighbours: int | None = eqx.field(static=True)
    _domain: Domain

    @in_required_modes
    def __init__(
        self,
        kernel: Kernel,
        shape: Sizes | None = None,
        *,
        spacing: Values | None = None,
        x: Locations | None = None,
        width: Lengths | None = None,
        noise: Values = 0.0,
        mean: Values = 0.0,
        method: str = "auto",
        neighbours: int | None = None,
    ) -> None:
        check_kernel(kernel)
        kernel._check_single()
        dtype = kernel._precision(spacing, x, noise, mean)
        self.kernel = kernel
        with jax.ensure_compile_time_eval():  # points that are constants stay so, under `vmap` too
            domain = Domain.read(shape, spacing, x, width, kernel.ndim, kernel.channels, dtype)
        check_widths_for(kernel, domain.widths)
        self._domain = domain.matched_with("noise", noise).matched_with("mean", mean)
        self.noise = domain.read_parameter("noise", noise, dtype)
        self.mean = domain.read_parameter("mean", mean, dtype, allow_complex=not kernel.real)
        self.neighbours = None if neighbours is None else whole_number("neighbours", neighbours, 1)
        if is_concrete(self.mean) and not np.all(np.isfinite(self.mean) | (self.mean.ndim > 1)):
            raise ValueError(f"mean must be finite, but it is {self.mean}.")
        # A noise variance may be NaN where a value is missing. That is checked once y is given.
        unknown = namespace(self.noise).isnan(self.noise)
        noise_alone = Noise(read_noise(self.noise, domain.values_shape, dtype, unknown))
        self.method = method_for_complete(
            method, domain.values_shape, domain.geometry, noise_alone, domain.widths
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """Shape of one draw, which has a last axis for channels if the kernel has them."""
        return self._domain.event_shape

    @on_any_mesh
    def log_prob(self, y: Values) -> Float[Array, "..."]:
        """Return the log-density of `y`, constants included, under the likelihood `method`.

        Args:
            y: Data of this process's `shape`, in which NaN is missing. Any leading axes hold
                independent realisations, and give one value each.

        Example:
            >>> gp = bsjax.GaussianProcess(bsjax.PeakKernel(0.1, 0.01, 1.0), 20, noise=0.1)
            >>> round(float(gp.log_prob(np.zeros(20))), 1)
            -2.7
        """
        value, data = self._log_prob(y)
        require_finite(value, self.kernel, data, at_fourier=self.method == "whittle")
        return value

    @on_any_mesh
    def sample(self, key: PRNGKeyArray) -> Inexact[Array, "..."]:
        """Draw one exact sample of data, mean and noise included.

        For several draws, `vmap` over keys. On a grid of over 256 values whose circulant embedding
        is indefinite, the draw's derivative with respect to the kernel is NaN.

        Example:
            >>> gp = bsjax.GaussianProcess(bsjax.PeakKernel(0.1, 0.01, 1.0), 20, noise=0.1)
            >>> gp.sample(jax.random.key(0)).shape
            (20,)
        """
        draw = self._sample(key)
        if is_concrete(draw) and not np.all(np.isfinite(draw)):
            raise ValueError(
                "The draw is not finite: the kernel or the mean holds NaN or infinite values, or "
                "the kernel's delays are far longer than the grid."
            )
        return draw

    @on_any_mesh
    def condition(self, y: Values) -> Conditional:
        """Return the posterior process given one realisation `y`, in which NaN is missing.

        The likelihood `method` has no effect on it. Its predictions are exact, unless the process's
        `neighbours` is set or the data exceed the sizes that `bsjax.predict` lists.

        Example:
            >>> gp = bsjax.GaussianProcess(bsjax.PeakKernel(0.1, 0.01, 1.0), 20, noise=0.1)
            >>> posterior = gp.condition(np.ones(20))
            >>> posterior.predict([20.0, 21.0]).mean.shape
            (2,)
        """
        residuals, observed, dtype = self._read(y)
        if residuals.shape != self._domain.values_shape:
            raise ValueError(
                f"condition takes one record of shape {self.shape}, but y has leading axes "
                f"{residuals.shape[: -len(self._domain.values_shape)]}. Use jax.vmap over them."
            )
        if self.mean.ndim > 1:
            raise ValueError(
                "mean has one number for each value, which says nothing of the mean at new points. "
                "Condition a process with mean=0.0 on y − mean, and add the mean to its results."
            )
        data = self._observations(residuals, observed, dtype)
        mean = Mean.known(
            on_host(self.mean) + np.zeros(data.channels, dtype), math.prod(data.shape), data.ndim
        )
        data = data.replace(frame=self._domain.frame(y, mean)).packed()
        return Conditional(self.kernel, data, None, False)._factorised(self.neighbours)

    def _read(self, y: Values) -> tuple[Inexact[Either, "... M"], Bool[Either, "... M"], np.dtype]:
        """Check `y`, and return its residuals, its mask of observed values and its float type.

        The residuals are y minus the mean, with zeros where y is missing.
        """
        if self._domain.origin.rounded.ndim > 1:
            raise ValueError(BATCH_ADVICE.format("processes"))
        values = self._domain.read_values(y)
        dtype = np.promote_types(precision_of(values), self._domain.precision)
        values, observed = masked(values, dtype)
        mean = on_host(self.mean)
        if not is_concrete(values, mean):
            values, mean = on_device((values, mean), dtype)
        elif np.any(observed & ~np.isfinite(mean)):
            raise ValueError("mean must be finite wherever y has a value.")
        with setting(jnp, dtype):
            return namespace(values, mean).where(observed, values - mean, 0), observed, dtype

    def _observations(
        self, residuals: Inexact[Either, "*shape M"], observed: Either, dtype: np.dtype
    ) -> Observations:
        """Bundle one realisation's residuals (y − mean) with the process's points and noise.

        `observed` is False where y is missing. The result is checked, and is placed on the device
        in the float type `dtype`.
        """
        noise = Noise(read_noise(self.noise, residuals.shape, dtype, ~observed))
        geometry = self._domain.geometry
        data = Observations(
            residuals, observed, noise, geometry, round_missing(observed), precision=dtype
        )
        data = suited_to(self.kernel, data.with_widths(self._domain.widths))
        check_squares(data)
        return data.on_device()

    def _log_prob(self, y: Values) -> tuple[Float[Array, "..."], Observations]:
        """Return the log-density of `y` as `log_prob` does, but do not raise if it is not finite.

        Also returns the data (the first realisation, if `y` has several), from which the caller can
        diagnose a non-finite value.
        """
        residuals, observed, dtype = self._read(y)
        shape = self._domain.values_shape
        batch = residuals.shape[: -len(shape)]
        residuals, observed = residuals.reshape(-1, *shape), observed.reshape(-1, *shape)
        first = self._observations(residuals[0], observed[0], dtype)
        if not batch:
            return log_density(self.kernel, first, self.method, self.neighbours), first

        # Records that are known to have the same gaps share one factorisation.
        masks = concrete(observed)
        is_alike = masks is not None and bool((masks == masks[0]).all())

        def of_record(residuals: Array, record_mask: Array | None) -> Array:
            data = self._observations(
                residuals, observed[0] if record_mask is None else record_mask, dtype
            )
            return log_density(self.kernel, data, self.method, self.neighbours)

        records = on_device((residuals, None if is_alike else observed), dtype)
        return jax.vmap(of_record)(*records).reshape(batch), first

    def _sample(self, key: PRNGKeyArray) -> Inexact[Array, "..."]:
        """Draw as `sample` does, but without checking that the draw is finite."""
        domain = self._domain
        variances = read_noise(self.noise, domain.values_shape, domain.precision)
        noise, mean = on_device((variances, self.mean), domain.precision)
        signal_key, noise_key = jax.random.split(key)
        signal = draw_process(signal_key, self.kernel, domain)
        return _as_data(noise_key, signal, noise, mean, self.shape)


@compiled
def _as_data(
    key: PRNGKeyArray, signal: Array, noise: Array, mean: Array, shape: tuple[int, ...]
) -> Inexact[Array, "..."]:
    """Add white noise and the mean to a draw of the process, and reshape it to `shape`."""
    return (add_noise(key, signal, noise) + jnp.broadcast_to(mean, signal.shape)).reshape(shape)
