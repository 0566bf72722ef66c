"""Checking a fit's options, and settling those that were left to choose."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float, Int

from bsjax._arguments import numeric
from bsjax._data.dataset import Observations
from bsjax._data.layout import Layout
from bsjax._data.leakage import default_taper, has_leaky_gaps
from bsjax._data.record import Data
from bsjax._data.tapers import read_taper
from bsjax._data.times import as_times
from bsjax._limits import TRACED_MISSING
from bsjax._linalg.arrays import Either, concrete
from bsjax._linalg.portable import on_device, on_host

WHITTLE = ("whittle", "debiased_whittle")
_METHODS = ("gaussian", *WHITTLE, "vecchia")
_LARGEST_DENSE = 600
_LARGEST_TOEPLITZ = 8_192  # n · M²
_AUTOMATIC_GAIN = 4  # its peaks need the exact likelihood most
_LARGEST_SHARED = 2**21  # n · M², over records that are alike
_SHORT_RECORD = 128  # values, whose dense algebra is as quick as blocks would be
_LARGEST_LEAKY = {"series": 2**18, "field": 2**15}  # n · M²


class Options(eqx.Module):
    """How to fit. The static fields shape a given kernel's compiled program."""

    method: str = eqx.field(static=True)  # may be "auto" until the options are `settled`
    taper: Any  # as it was given, and then a `Taper`: empty unless the method is Whittle's
    may_taper: bool = eqx.field(static=True)  # one who names kernel and method gets just that
    neighbours: int = eqx.field(static=True)
    trend: int = eqx.field(static=True)
    is_plain: bool = eqx.field(static=True)  # one record with a constant mean, all of it used
    learn_mean: bool = eqx.field(static=True)
    learn_noise: bool = eqx.field(static=True)
    learn_knots: bool = eqx.field(static=True)
    warm_start: bool = eqx.field(static=True)
    optimizer: optax.GradientTransformation | None = eqx.field(static=True)
    smoothing: Float[Either, ""] | None  # None if the evidence chooses it
    is_penalised: bool = eqx.field(static=True)
    max_steps: Int[Either, ""]
    frequencies: Float[Either, "k D"]  # of the periods that are named
    limit: Float[Either, "D"] | None  # the highest frequency to search
    aliases: int | None = eqx.field(static=True, default=None)  # in the plain Whittle likelihood

    @property
    def is_whittle(self) -> bool:
        """Whether the objective is either Whittle likelihood."""
        return self.method in WHITTLE

    @property
    def may_trim(self) -> bool:
        """Whether the data's margins may go, which a taper of their shape forbids."""
        return not isinstance(self.taper, tuple) and np.ndim(self.taper) == 0

    def settled(self, data: Observations, layout: Layout, is_automatic: bool) -> "Options":
        """With the method and the taper that were asked for, or else those that the data need."""
        method = _method_for(data, is_automatic) if self.method == "auto" else self.method
        data, is_auto = data.record(0), _is_auto(self.taper)
        if method in WHITTLE and is_auto and self.may_taper:
            taper = default_taper(data)
        else:  # read even if it is unused, which shows a mistake in it
            given = None if is_auto else self.taper
            taper = read_taper(given, data.shape, data.dtype, layout.reversed_axes)
        return dataclasses.replace(self, method=method, taper=taper * (method in WHITTLE))

    def for_compiling(self, dtype: np.dtype) -> "Options":
        """Without what has done its job once the data are prepared, so that fits share code."""
        spent: dict[str, Any] = {"may_taper": False, "neighbours": 0, "trend": 0, "is_plain": True}
        most = jnp.asarray(self.max_steps, jnp.int32)
        return on_device(dataclasses.replace(self, max_steps=most, **spent), dtype)


def _method_for(data: Observations, is_automatic: bool) -> str:
    """The most exact method that is quick at this size."""
    if data.values.size * data.copies <= _LARGEST_DENSE:
        return "gaussian"
    if data.is_replicated:
        return _method_for_replicates(data)
    if data.spacing is None or (data.ndim == 1 and not data.has_uniform_noise):
        return "vecchia"
    size, more = data.values.size * data.channels, _AUTOMATIC_GAIN if is_automatic else 1
    if data.ndim == 1 and size <= more * _LARGEST_TOEPLITZ:
        return "gaussian" if is_automatic or data.room_for_missing <= TRACED_MISSING else "vecchia"
    most = _LARGEST_LEAKY["series" if data.ndim == 1 or is_automatic else "field"]
    return "vecchia" if size <= most and has_leaky_gaps(data) else "debiased_whittle"


def _method_for_replicates(data: Observations) -> str:
    """Records that are alike share one factorisation. Others have one each."""
    size, total = data.values.size // data.records, data.values.size * data.copies
    is_toeplitz = (
        data.is_stationary_series and size * data.channels <= _AUTOMATIC_GAIN * _LARGEST_TOEPLITZ
    )
    is_shared = data.is_alike and (size <= _LARGEST_DENSE or is_toeplitz)
    is_quick = total * data.channels <= (_LARGEST_SHARED if is_shared else _LARGEST_LEAKY["series"])
    if not (is_quick or data.copies > 1 or data.spacing is None or not data.has_uniform_noise):
        return "debiased_whittle"
    is_small = size <= _SHORT_RECORD or total * size <= _LARGEST_DENSE**2
    return "gaussian" if is_shared or is_small else "vecchia"


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def check_choices(method: Any, noise: Any, taper: Any) -> None:
    """Raise for a word that names no choice, or a taper that the method cannot use."""
    if method not in {"auto", *_METHODS}:
        raise ValueError(f"method must be 'auto' or one of {_METHODS}, not {method!r}.")
    if isinstance(noise, str) and noise != "estimate":
        raise ValueError(f"noise must be None, 'estimate' or variances, not {noise!r}.")
    if taper is not None and not _is_auto(taper) and method in {"gaussian", "vecchia"}:
        raise ValueError(f"taper applies to the Whittle methods, but method is {method!r}.")


def read_smoothing(smoothing: Any, is_automatic: bool) -> tuple[Any, bool]:
    """The weight, or None if the evidence chooses it; and whether there is a penalty."""
    if smoothing is None:
        smoothing = "auto" if is_automatic else 0.0
    if _is_auto(smoothing):
        return None, True
    weight = None if isinstance(smoothing, str) else numeric("smoothing", smoothing)
    known = None if weight is None else concrete(weight)
    if weight is None or weight.ndim or (known is not None and not 0 <= known < np.inf):
        raise ValueError(f"smoothing must be 'auto' or a non-negative number, not {smoothing!r}.")
    return 1.0 * weight, known is None or bool(known > 0)


def read_periods(periods: Any, found: Data) -> Any:
    """The frequencies of the periods that the user names, of shape (k, D)."""
    spans, clock = as_times(periods), found.labels.clock
    if spans is not None:
        if not spans.is_span or clock is None or not clock.unit.endswith("days"):
            unit = f"in {clock.unit}" if clock else "in the unit of the coordinates"
            raise TypeError(f"periods must be numbers {unit}, but they are times.")
        periods = spans.days()
    array = numeric("periods", periods)
    if array.size and (
        array.ndim > 2
        or array.shape[found.ndim == 1 :][-1:] not in {(), (found.ndim,)}
        or (found.ndim > 1 and not array.ndim)
    ):
        raise ValueError(
            f"periods must be a list of numbers for a series, or of {found.ndim} numbers each for "
            f"a field in {found.ndim} dimensions, but their shape is {array.shape}."
        )
    with np.errstate(divide="ignore"):
        frequencies = 1 / (1.0 * on_host(array)).reshape(-1, found.ndim)
    known = concrete(frequencies)
    if known is not None and not np.all(np.isfinite(known).all(1) & known.any(1)):
        raise ValueError(f"periods must be finite and not zero, but they are {array}.")
    if (
        known is not None
        and isinstance(found.spacing, np.ndarray)
        and np.any(abs(known) * found.spacing > 0.5 + 1e-9)
    ):
        raise ValueError(
            f"periods must be at least two steps, {2 * found.spacing}, since a grid cannot show a "
            f"shorter one, but they are {array}. They are in the unit of the coordinates."
        )
    return abs(frequencies) if found.ndim == 1 and not found.is_complex else frequencies


def read_limit(max_frequency: Any, found: Data) -> Any:
    """The highest frequency to search on each axis, or None."""
    if max_frequency is None:
        return None
    limit = on_host(numeric("max_frequency", max_frequency))
    known = concrete(limit)
    if limit.shape not in {(), (found.ndim,)} or (
        known is not None and not np.all((known >= 0) & np.isfinite(known))
    ):
        raise ValueError(
            "max_frequency must be a non-negative number, or one for each axis, but it is "
            f"{max_frequency!r}."
        )
    return limit * np.ones(found.ndim)
