"""Putting a `Fit` together, with its mean and noise in the layout that the data came in."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bsjax._data.centring import Prepared
from bsjax._data.dataset import Observations
from bsjax._data.points import in_three_parts
from bsjax._data.replicates import Records
from bsjax._fitting.given.errors import Solution
from bsjax._fitting.options import Options
from bsjax._kernels.kernel import Kernel
from bsjax._linalg.arrays import Either
from bsjax._linalg.portable import on_device, on_host, setting
from bsjax._prediction.leave_one_out import generalised_least_squares
from bsjax._results.fit import Fit
from bsjax._results.posterior import Posterior
from bsjax._results.source import Estimated, Source


class Outcome(NamedTuple):
    """What either optimiser found."""

    solution: Solution | Posterior
    data: Observations  # less the prepared mean, and with all their noise
    kernel: Kernel
    noise: Float[Either, "*#shape M"]
    scalars: dict[str, Array]
    change: tuple[Any, Any] | None  # in the prepared β, and its covariance; None for a sample mean
    sites: Int[Either, "n"] | None = None


def assemble(records: Records, prepared: Prepared, options: Options, outcome: Outcome) -> Fit:
    """The fit, whose residuals are less the final mean."""
    solution, data, kernel, noise, scalars, change, sites = outcome
    mean, terms, dtype, layout = prepared.mean, prepared.terms, data.dtype, prepared.layout
    if options.is_whittle and mean.varies:
        # A periodogram cannot weigh the mean's terms, so they are estimated under its kernel.
        change = generalised_least_squares(kernel, data, terms)
    if mean.varies and (options.is_whittle or isinstance(solution, Solution)):
        more = (terms.shape[1] - options.learn_mean) * data.channels * (1 + data.is_complex)
        scalars = scalars | {"degrees_of_freedom": scalars["degrees_of_freedom"] + more}
    origin = in_three_parts(prepared.origin, dtype)
    with setting(jnp, dtype):
        counts = prepared.counts if sites is None else on_host(data).rows()[1].sum(0)
        if change is not None:
            shift, covariance = on_host(change)
            values, observed = on_host((data.values, data.observed))
            mean = mean.moved(shift, covariance)
            values = values - observed * (terms @ shift.reshape(mean.coefficients.shape)).reshape(
                values.shape
            )
            data = dataclasses.replace(data, values=on_device(values, dtype))
        constant = mean.level
        if options.learn_mean and change is not None:
            constant = mean.reported(prepared.zero, mean.covariance)[0][0]
        constant = constant + 0j if data.is_complex and change is not None else constant
        noise, own = on_host(noise), np.s_[:] if kernel.channels else 0
        noise = layout.restored(noise, 0) if noise.ndim > 1 else noise[own]
        excluded = None if records.excluded is None else records.excluded.reshape(data.values.shape)
        starts = in_three_parts(records.starts, dtype)
        arrays = on_device((mean, origin, starts, prepared.zero, counts, sites, excluded), dtype)
        estimated = Estimated(options.learn_mean, options.learn_noise, options.smoothing is None)
        notes = records.data.labels, layout, options.method, estimated
        source = Source(data, *arrays, prepared.sharded, *notes)
        constant, noise = on_device((constant[own], noise), dtype)
        return Fit(kernel, constant, noise, **scalars, _solution=solution, _source=source)
