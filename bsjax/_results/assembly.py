"""Putting a `Fit` together, with its mean and noise in the layout that the data came in."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from bsjax._data.lattice import with_lattice_step
from bsjax._data.noise import Noise
from bsjax._data.observations import Observations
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
    **scalars: Any,
) -> dict[str, Any]:
    """The fields of a `Fit`, whose data are the residuals of the final mean.

    Args:
        data: Centred, with their terms, and with the noise that was learnt added to their own.
        posterior: What the optimiser found.
        mean_change: What the likelihood adds to β, and the covariance of that. None keeps the
            sample mean.
        kernel: The fitted kernel.
        noise: The noise that the fit reports.
        scalars: The fit's other public fields.
    """
    dtype = data.precision
    if posterior.method in WHITTLE_METHODS and data.frame.mean.varies:
        # A periodogram cannot weigh the mean's terms, so they are estimated under its kernel.
        mean_change = generalised_least_squares(kernel, data)
    if data.stations:
        data, mean_change = with_site_means(kernel, data)
    own = np.s_[:] if kernel.channels else 0
    with setting(jnp, dtype):
        constant = data.frame.mean.level
        if mean_change is not None:
            data = data.on_host().subtract_mean_change(*on_host(mean_change))
            if data.frame.mean.has_constant:
                constant = data.frame.mean.reported(data.frame.mean.covariance)[0][0]
            constant = constant + 0j if data.is_complex else constant
        constant = constant + data.frame.site_means.offsets if data.stations else constant[own]
        reported = on_host(noise.known)
        if not noise.is_by_group:
            reported = data.frame.arranged_as_y(reported, 0)
        elif data.frame.noise_labels:
            reported = reported.reshape(-1, data.channels)[:, own]
        elif not data.stations:
            reported = reported[own]
        mean = Compensated.split(on_host(constant), dtype)
        fields = on_device({"_mean": mean, "noise": reported} | scalars, dtype)
        kept = with_lattice_step(data).packed()
    return fields | {"kernel": kernel, "_posterior": posterior, "_data": kept}
