"""A fit as it is drawn in another unit of time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bsjax._data.durations import TIME_UNITS, length_in, time_unit
from bsjax.plot._model import FitView


def _for_each_axis(fit: FitView, unit: Any) -> list[str | None]:
    """One name is for the axes that hold times, or for all if none does."""
    clocks = fit.labels.clocks
    if isinstance(unit, str):
        return [unit if clock or not any(clocks) else None for clock in clocks]
    is_listed = isinstance(unit, list | tuple) and len(unit) == len(clocks)
    if not (is_listed and all(isinstance(own, str | None) for own in unit)):
        raise TypeError(
            f"unit must be a name such as 'hours', or have one or None for each of the "
            f"{len(clocks)} axes, but it is {unit!r}."
        )
    return list(unit)


def in_unit(fit: FitView, unit: Any) -> FitView:
    """With times converted, and the unit of plain numbers only named."""
    if unit is None:
        return fit
    units = list(fit.units)
    scales = np.ones(len(units))
    pairs = zip(_for_each_axis(fit, unit), fit.labels.clocks, strict=True)
    for axis, (name, clock) in enumerate(pairs):
        if name is None or name == units[axis]:
            continue
        units[axis] = time_unit(name) if clock else name
        if clock is not None:
            scales[axis] = length_in(_known(name), clock)

    def of_lag(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        return lambda tau: function((tau * scales.squeeze()).astype(tau.dtype))

    def of_frequency(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def density(omega: np.ndarray) -> np.ndarray:
            own = function((omega / scales.squeeze()).astype(omega.dtype))
            return np.asarray(own) / scales.prod()

        return density

    data = fit.data.with_exact_places()
    return fit._replace(
        data=data.replace(geometry=data.geometry.divided_by(scales)),
        units=tuple(units),
        scales=scales,
        acf=of_lag(fit.acf),
        psd=of_frequency(fit.psd),
        acf_interval=of_lag(fit.acf_interval),
        psd_interval=of_frequency(fit.psd_interval),
        peaks=fit.peaks * scales.squeeze(),
    )


def _known(name: str) -> str:
    found = time_unit(name)
    if found is None:
        raise ValueError(
            f"The data were placed by times, so unit must be one of {', '.join(TIME_UNITS)}; not "
            f"{name!r}."
        )
    return found
