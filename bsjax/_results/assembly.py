"""Putting a `Fit` together, with its mean and noise arranged as the user's data were."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from bsjax._data.lattice import with_lattice_step
from bsjax._data.noise import Noise
from bsjax._data.observations import Observations
from bsjax._data.site_means import SiteMeans
from bsjax._kernels.kernel import Kernel
from bsjax._likelihoods.choose import WHITTLE_METHODS
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.portable import on_device, on_host, setting
from bsjax._process.checking import generalised_least_squares
from bsjax._process.site_means import with_site_means
from bsjax._results.posterior import Posterior


def assemble(
    data: Observations,
    posterior: Posterior,
    mean_change: tuple[Any, Any] | None,
    *,
    kernel: Kernel,
    noise: Noise,
    carried: SiteMeans | None = None,
    **scalars: Any,
) -> dict[str, Any]:
    """Finalise the estimate of the mean, and return the fields of a `Fit` as a dictionary.

    The `Fit` stores its data as the residuals from that mean. `mean_change` is replaced by a new
    estimate for stations, and for a trend or covariates fitted with Whittle's likelihood.

    Args:
        data: The centred data, with the mean's design matrix. Their noise includes any fitted part.
        posterior: The normal approximation to the posterior of the fitted parameters.
        mean_change: The likelihood's correction to the mean's coefficients, and its covariance.
            None keeps the sample mean.
        kernel: The fitted kernel.
        noise: The noise that the fit reports.
        carried: For stations, an earlier fit's offsets from the shared mean, to serve as a prior.
        scalars: The fit's other public fields.
    """
    dtype = data.precision
    if posterior.method in WHITTLE_METHODS and data.frame.mean.varies:
        # Whittle's likelihood cannot estimate the mean's terms, so use GLS under the fitted kernel.
        mean_change = generalised_least_squares(kernel, data)
    if data.stations:
        data, mean_change = with_site_means(kernel, data, carried)
    channel_index = np.s_[:] if kernel.channels else 0  # 0 drops the channel axis
    with setting(jnp, dtype):
        constant = data.frame.mean.level
        if mean_change is not None:
            data = data.on_host().subtract_mean_change(*on_host(mean_change))
            if data.frame.mean.has_constant:
                constant = data.frame.mean.reported(data.frame.mean.covariance)[0][0]
            constant = constant + 0j if data.is_complex else constant
        constant = (
            constant + data.frame.site_means.offsets if data.stations else constant[channel_index]
        )
        reported_noise = on_host(noise.known)
        if not noise.is_by_group:
            reported_noise = data.frame.arranged_as_y(reported_noise, 0)
        elif data.frame.noise_labels:
            reported_noise = reported_noise.reshape(-1, data.channels)[:, channel_index]
        elif not data.stations:
            reported_noise = reported_noise[channel_index]
        mean = Compensated.split(on_host(constant), dtype)
        fields = on_device({"_mean": mean, "noise": reported_noise} | scalars, dtype)
        stored_data = with_lattice_step(data).packed()
    return fields | {"kernel": kernel, "_posterior": posterior, "_data": stored_data}
