"""Checking a fit's options, and settling those that were left to choose."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
import optax

from bsjax._arrays import concrete, numeric, whole_number
from bsjax._data.observations import Observations
from bsjax._data.reading import Data
from bsjax._data.tapers import Taper, read_taper
from bsjax._data.times import as_times
from bsjax._fitting.objective.leakage import default_taper, has_leaky_gaps
from bsjax._kernels.spectrum import Spectrum
from bsjax._limits import TRACED_MISSING
from bsjax._linalg.portable import on_host

_METHODS = ("gaussian", "whittle", "debiased_whittle", "vecchia")
_LARGEST_DENSE = 600
_LARGEST_TOEPLITZ = 8_192  # n · M²
_AUTOMATIC_GAIN = 4  # its peaks need the exact likelihood most
_LARGEST_SHARED = 2**21  # n · M², over records that are alike
_SHORT_RECORD = 128  # values, whose dense algebra is as quick as blocks would be
_LARGEST_LEAKY = {"series": 2**18, "field": 2**15}  # n · M²


class Plan(eqx.Module):
    """The choices that shape a fit's compiled program."""

    method: str = eqx.field(static=True)
    has_channels: bool = eqx.field(static=True)
    learn_mean: bool = eqx.field(static=True)
    learn_noise: bool = eqx.field(static=True)
    learn_smoothing: bool = eqx.field(static=True)
    is_penalised: bool = eqx.field(static=True, default=True)
    aliases: int | None = eqx.field(static=True, default=None)  # for the plain Whittle likelihood
    learn_knots: bool = eqx.field(static=True, default=False)
    warm_start: bool = eqx.field(static=True, default=False)
    # Whether a given kernel is fitted through an `Objective`, as replicates and a varying mean are.
    is_restricted: bool = eqx.field(static=True, default=False)

    @property
    def is_whittle(self) -> bool:
        """Whether the objective is either Whittle likelihood."""
        return self.method.endswith("whittle")

    @property
    def is_own_whittle(self) -> bool:
        """Whether a given kernel's objective is `Whittle` itself, which is then its guide too."""
        return self.is_whittle and not self.is_restricted

    def is_fixed(self, spectrum: Spectrum) -> bool:
        """Whether the ACF is linear in all that the fit moves, so the basis is transformed once."""
        return not self.learn_knots and spectrum.delays is None


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `fit` that say how to fit."""

    method: str
    mean: Any
    noise: Any
    smoothing: Any
    learn_knots: bool
    optimizer: optax.GradientTransformation | None
    max_steps: Any
    report: Callable[[Any, Any], None]  # is told the steps so far and the objective
    taper: Any
    may_taper: bool  # one who names both kernel and method gets just that likelihood
    neighbours: int
    warm_start: bool
    periods: Any = ()
    max_frequency: Any = None
    trend: int = 0
    has_covariates: bool = False
    replicates: bool = False
    robust: bool = False

    def __post_init__(self) -> None:
        if self.method not in {"auto", *_METHODS}:
            raise ValueError(f"method must be 'auto' or one of {_METHODS}, not {self.method!r}.")
        if isinstance(self.noise, str) and self.noise != "estimate":
            raise ValueError(f"noise must be None, 'estimate' or variances, not {self.noise!r}.")
        is_tapered = self.taper is not None and not _is_auto(self.taper)
        if is_tapered and self.method in {"gaussian", "vecchia"}:
            raise ValueError(
                f"taper applies to the Whittle methods, but method is {self.method!r}."
            )
        if concrete(self.max_steps) is not None:
            whole_number("max_steps", self.max_steps, 0)
        whole_number("neighbours", self.neighbours, 1)
        whole_number("trend", self.trend, 0)

    @property
    def known_noise(self) -> Any:
        """None unless variances are given."""
        return None if isinstance(self.noise, str) else self.noise

    def learns_noise(self, found: Data) -> bool:
        """Whether the noise is estimated."""
        return isinstance(self.noise, str) or (self.noise is None and found.spacing is None)

    @property
    def is_plain(self) -> bool:
        """Whether y is one record with a constant mean, all of which is used."""
        return not (self.trend or self.has_covariates or self.replicates or self.robust)

    @property
    def may_trim(self) -> bool:
        """Whether the data's margins may go, which a taper of their shape forbids."""
        return not isinstance(self.taper, tuple) and np.ndim(self.taper) == 0

    def choose_method(self, data: Observations, is_automatic: bool) -> str:
        """The method asked for, or else the most exact one that is quick at this size."""
        if self.method != "auto":
            return self.method
        if data.values.size * data.copies <= _LARGEST_DENSE:
            return "gaussian"
        if data.is_replicated:
            return _method_for_replicates(data)
        if data.spacing is None or (data.ndim == 1 and not data.has_uniform_noise):
            return "vecchia"
        size, more = data.values.size * data.channels, _AUTOMATIC_GAIN if is_automatic else 1
        if data.ndim == 1 and size <= more * _LARGEST_TOEPLITZ:
            is_exact = is_automatic or data.room_for_missing <= TRACED_MISSING
            return "gaussian" if is_exact else "vecchia"
        most = _LARGEST_LEAKY["series" if data.ndim == 1 or is_automatic else "field"]
        return "vecchia" if size <= most and has_leaky_gaps(data) else "debiased_whittle"

    def choose_taper(
        self, data: Observations, method: str, reversed_axes: tuple[int, ...]
    ) -> Taper:
        """The one asked for, or else the one that the data need. Empty if the method has none."""
        data, given = data.record(0), None if _is_auto(self.taper) else self.taper
        is_used = method.endswith("whittle")
        if is_used and _is_auto(self.taper) and self.may_taper:
            return default_taper(data)
        taper = read_taper(given, data.shape, data.dtype, reversed_axes)  # shows a mistake in it
        return taper if is_used else ()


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


def read_smoothing(smoothing: Any, is_automatic: bool) -> tuple[Any, bool, bool]:
    """The first weight, whether there is a penalty, and whether the data choose its weight."""
    if smoothing is None:
        smoothing = "auto" if is_automatic else 0.0
    if _is_auto(smoothing):
        return 1.0, True, True
    weight = None if isinstance(smoothing, str) else numeric("smoothing", smoothing)
    known = None if weight is None else concrete(weight)
    if weight is None or weight.ndim or (known is not None and not 0 <= known < np.inf):
        raise ValueError(f"smoothing must be 'auto' or a non-negative number, not {smoothing!r}.")
    return weight, known is None or bool(known > 0), False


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
