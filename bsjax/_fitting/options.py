"""Checking a fit's options, and settling those that were left to choose."""

import dataclasses
from typing import Any

import numpy as np
import optax

from bsjax._arrays import concrete, numeric, whole_number
from bsjax._data.observations import Observations
from bsjax._data.tapers import Taper, read_taper
from bsjax._fitting.leakage import default_taper, has_leaky_gaps
from bsjax._limits import TRACED_MISSING

_METHODS = ("gaussian", "whittle", "debiased_whittle", "vecchia")
_LARGEST_DENSE = 600
_LARGEST_TOEPLITZ = 8_192  # n · M²
_LARGEST_LEAKY = {"series": 2**18, "field": 2**15}  # n · M²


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
    progress: bool | None
    taper: Any
    may_taper: bool  # one who names both kernel and method gets just that likelihood
    neighbours: int
    warm_start: bool

    def __post_init__(self) -> None:
        if self.method not in {"auto", *_METHODS}:
            raise ValueError(f"method must be 'auto' or one of {_METHODS}, not {self.method!r}.")
        if isinstance(self.noise, str) and self.noise != "estimate":
            raise ValueError(f"noise must be None, 'estimate' or variances, not {self.noise!r}.")
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise TypeError("optimizer must be an Optax optimiser, such as optax.adam(0.05).")
        is_tapered = self.taper is not None and not _is_auto(self.taper)
        if is_tapered and self.method in {"gaussian", "vecchia"}:
            raise ValueError(
                f"taper applies to the Whittle methods, but method is {self.method!r}."
            )
        if concrete(self.max_steps) is not None:
            whole_number("max_steps", self.max_steps, 0)
        whole_number("neighbours", self.neighbours, 1)

    def choose_method(self, data: Observations) -> str:
        """The method asked for, or else the most exact one that is quick at this size."""
        if self.method != "auto":
            return self.method
        if data.values.size <= _LARGEST_DENSE:
            return "gaussian"
        if data.spacing is None or (data.ndim == 1 and not data.has_uniform_noise):
            return "vecchia"
        if data.ndim == 1 and data.values.size * data.channels <= _LARGEST_TOEPLITZ:
            return "gaussian" if data.room_for_missing <= TRACED_MISSING else "vecchia"
        most = _LARGEST_LEAKY["series" if data.ndim == 1 else "field"]
        if data.values.size * data.channels <= most and has_leaky_gaps(data):
            return "vecchia"
        return "debiased_whittle"

    def check_taper(self, data: Observations) -> None:
        """Show a mistake in a taper that the chosen method will not use."""
        if not _is_auto(self.taper):
            read_taper(self.taper, data.shape, data.dtype)

    def choose_taper(self, data: Observations, reversed_axes: tuple[int, ...]) -> Taper:
        """The taper asked for, or else the one that the data need."""
        if not _is_auto(self.taper):
            return read_taper(self.taper, data.shape, data.dtype, reversed_axes)
        return default_taper(data) if self.may_taper else read_taper(None, data.shape, data.dtype)


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def read_smoothing(smoothing: Any, is_automatic: bool) -> tuple[Any, bool, bool]:
    """The first weight, whether there is a penalty, and whether the data choose its weight."""
    if smoothing is None:
        smoothing = "auto" if is_automatic else 0.0
    if _is_auto(smoothing):
        return (30.0 if is_automatic else 1.0), True, True
    weight = None if isinstance(smoothing, str) else numeric("smoothing", smoothing)
    known = None if weight is None else concrete(weight)
    if weight is None or weight.ndim or (known is not None and not 0 <= known < np.inf):
        raise ValueError(f"smoothing must be 'auto' or a non-negative number, not {smoothing!r}.")
    return weight, known is None or bool(known > 0), False
