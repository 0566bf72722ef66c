"""Putting a `Fit` together, with its mean and noise in the layout that the data came in."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from bsjax._data.dataset import Dataset
from bsjax._kernels.kernel import Kernel
from bsjax._likelihoods.choose import WHITTLE_METHODS
from bsjax._linalg.arrays import Either
from bsjax._linalg.portable import on_device, on_host, setting
from bsjax._prediction.leave_one_out import generalised_least_squares
from bsjax._prediction.site_means import with_site_means
from bsjax._results.fit import Fit
from bsjax._results.posterior import Posterior


def assemble(
    data: Dataset,
    posterior: Posterior,
    mean_change: tuple[Any, Any] | None,
    *,
    kernel: Kernel,
    noise: Float[Either, "*#shape M"],
    **scalars: Any,
) -> Fit:
    """The fit, whose data are less the final mean.

    Args:
        data: Centred, with their terms, and with the noise that was learnt added to their own.
        posterior: What the optimiser found.
        mean_change: What the likelihood adds to β, and the covariance of that. None keeps the
            sample mean.
        kernel: The fitted kernel.
        noise: That which the fit reports.
        scalars: The fit's other public fields.
    """
    dtype = data.precision
    if posterior.method in WHITTLE_METHODS and data.mean.varies:
        # A periodogram cannot weigh the mean's terms, so they are estimated under its kernel.
        mean_change = generalised_least_squares(kernel, data)
    if data.stations:
        data, mean_change = with_site_means(kernel, data)
    own = np.s_[:] if kernel.channels else 0
    with setting(jnp, dtype):
        constant = data.mean.level
        if mean_change is not None:
            data = data.on_host().less_terms(*on_host(mean_change))
            if data.mean.has_constant:
                constant = data.mean.reported(data.mean.covariance)[0][0]
            constant = constant + 0j if data.is_complex else constant
        noise = on_host(noise)
        constant = constant + data.site_means.offsets if data.stations else constant[own]
        if data.is_noise_by_site:
            noise = noise[: data.stations, 0]
        else:
            noise = data.layout.restored(noise, 0) if noise.ndim > 1 else noise[own]
        fields = on_device({"mean": constant, "noise": noise} | scalars, dtype)
        kept = data.replace(terms=None).on_device()
    return Fit(kernel=kernel, **fields, _posterior=posterior, _data=kept)
