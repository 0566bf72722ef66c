"""Reading and checking the options of `fit`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float, Int

from bsjax._arguments import is_auto, numeric
from bsjax._data.observations import Observations
from bsjax._data.station_rows import step_and_sites
from bsjax._data.widths import in_coordinate_units
from bsjax._likelihoods.choose import WHITTLE_METHODS
from bsjax._likelihoods.set_up import check_method
from bsjax._limits import MAX_PERIODS, check_size
from bsjax._linalg.arrays import Either, concrete, is_concrete
from bsjax._linalg.portable import on_host


class KernelOptions(eqx.Module):
    """Options for fitting a given kernel. Changing a static field compiles the fit anew.

    They say whether the noise and the knots are fitted, and whether to start from the kernel's own
    coefficients. They also give the optimiser, its maximum number of steps, and the roughness
    penalty's weight.
    """

    learn_noise: bool = eqx.field(static=True)
    learn_knots: bool = eqx.field(static=True)
    warm_start: bool = eqx.field(static=True)
    optimizer: optax.GradientTransformation | None = eqx.field(static=True)
    is_penalised: bool = eqx.field(static=True)
    smoothing: Float[Either, ""] | None  # the penalty's weight λ; None if the evidence chooses it
    max_steps: Int[Either, ""]


def check_choices(method: Any, noise: Any, taper: Any) -> None:
    """Raise for an unknown `method` or `noise` string, or a `taper` that the method cannot use."""
    check_method(method)
    if isinstance(noise, str) and noise != "estimate":
        raise ValueError(f"noise must be None, 'estimate' or variances, not {noise!r}.")
    if taper is not None and not is_auto(taper) and method not in {"auto", *WHITTLE_METHODS}:
        raise ValueError(f"taper applies to the Whittle methods, but method is {method!r}.")


def check_for_stations(kernel: Any, method: str, refine: Any) -> None:
    """Raise if the kernel, `method` or `refine` cannot be used for station data (`sites`)."""
    if method in WHITTLE_METHODS:
        raise ValueError(
            f"method={method!r} needs a grid in space. With sites, use 'auto', 'vecchia' or "
            "'gaussian'."
        )
    if kernel is not None and kernel.channels:
        raise ValueError("With sites, y's columns are sites, so the kernel must have no channels.")
    if kernel is not None and kernel.ndim > 1:  # a term that has no spectrum in time raises
        lags = jnp.zeros((1, 1, kernel.ndim - 1), kernel._precision())
        jax.eval_shape(
            lambda traced: traced._spectrum().mapped(lambda term: term.in_time(lags)), kernel
        )
    if refine:
        raise ValueError("refine needs a grid in space, so it cannot be combined with sites.")


def check_for_noise_groups(method: str, sites: Any, refine: Any) -> None:
    """Raise if `method`, `sites` or `refine` cannot be combined with `noise_groups`."""
    if sites is not None:
        raise ValueError(
            "With sites, each site has its own noise, so noise_groups has no place. Give each "
            "instrument a column of its own, or pass the values as points with x=."
        )
    if method in WHITTLE_METHODS or refine:
        raise ValueError(
            "A periodogram cannot tell noise_groups apart, so they cannot be combined with refine "
            "or a Whittle method. Use 'auto', 'vecchia' or 'gaussian'."
        )


def read_smoothing(smoothing: Any, is_automatic: bool) -> tuple[Any, bool]:
    """Read `fit`'s `smoothing` argument. Return the roughness penalty's weight, and a flag.

    The weight is None if the evidence is to choose it, which is the default for a fit without a
    kernel (`is_automatic`). The flag says whether there is a penalty, and is False only for a
    weight that is known to be zero.
    """
    if smoothing is None:
        smoothing = "auto" if is_automatic else 0.0
    if is_auto(smoothing):
        return None, True
    weight = None if isinstance(smoothing, str) else numeric("smoothing", smoothing)
    host_weight = None if weight is None else concrete(weight)
    if weight is None or weight.ndim or (host_weight is not None and not 0 <= host_weight < np.inf):
        raise ValueError(f"smoothing must be 'auto' or a non-negative number, not {smoothing!r}.")
    return 1.0 * weight, host_weight is None or bool(host_weight > 0)


def _station_frequencies(periods: Any, data: Observations) -> Float[Either, "k D"]:
    """Check the `periods` of station data, and return frequencies that are zero in space."""
    shortest = 2 * step_and_sites(data)[0]
    is_known = is_concrete(periods, shortest)
    if periods.ndim > 1 or (
        is_known and not np.all((abs(periods) > shortest * (1 - 1e-9)) & np.isfinite(periods))
    ):
        raise ValueError(
            f"With sites, periods must be a list of periods in time, of at least two steps, "
            f"{shortest}. But they are {periods}."
        )
    return 1 / on_host(periods).reshape(-1, 1) * (np.arange(data.ndim) == 0)


def read_periods(periods: Any, data: Observations) -> Any:
    """Check `fit`'s `periods`, and return their frequencies: a row each, with a column per axis."""
    array = numeric("periods", in_coordinate_units("periods", periods, data.frame.labels.clock))
    advice = "Name fewer, or pass their sines and cosines as covariates."
    count = array.size // (1 if data.stations else data.ndim)
    check_size("periods has {} entries", count, MAX_PERIODS, advice)
    if data.stations:
        return _station_frequencies(array, data)
    if array.size and (
        array.ndim > 2
        or array.shape[data.ndim == 1 :][-1:] not in {(), (data.ndim,)}
        or (data.ndim > 1 and not array.ndim)
    ):
        raise ValueError(
            f"periods must be a list of numbers for a series, or of {data.ndim} numbers each for "
            f"a field in {data.ndim} dimensions, but their shape is {array.shape}."
        )
    with np.errstate(divide="ignore"):
        frequencies = 1 / (1.0 * on_host(array)).reshape(-1, data.ndim)
    host_frequencies = concrete(frequencies)
    if host_frequencies is not None and not np.all(
        np.isfinite(host_frequencies).all(1) & host_frequencies.any(1)
    ):
        raise ValueError(f"periods must be finite and not zero, but they are {array}.")
    is_checked = data.spacing is not None and is_concrete(frequencies, data.spacing)
    if is_checked and np.any(abs(frequencies) * data.spacing > 0.5 + 1e-9):
        raise ValueError(
            f"periods must be at least two steps, {2 * data.spacing}, since a grid cannot show a "
            f"shorter one, but they are {array}. They are in the unit of the coordinates."
        )
    return abs(frequencies) if data.ndim == 1 and not data.is_complex else frequencies


def read_limit(max_frequency: Any, data: Observations) -> Any:
    """Check `fit`'s `max_frequency`, and return one limit for each axis, or None for no limit."""
    if max_frequency is None:
        return None
    limit = on_host(numeric("max_frequency", max_frequency))
    host_limit = concrete(limit)
    if limit.shape not in {(), (data.ndim,)} or (
        host_limit is not None and not np.all((host_limit >= 0) & np.isfinite(host_limit))
    ):
        raise ValueError(
            "max_frequency must be a non-negative number, or one for each axis, but it is "
            f"{max_frequency!r}."
        )
    return limit * np.ones(data.ndim)
