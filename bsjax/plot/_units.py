"""Converting a fit to the unit of time in which it is drawn."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bsjax._data.durations import TIME_UNITS, length_in, time_unit
from bsjax.plot._model import FitView


def _for_each_axis(fit: FitView, unit: Any) -> list[str | None]:
    """Return `plot`'s argument `unit` as a name or None for each axis.

    A single name applies to the axes that hold times, or to all axes if none does.
    """
    clocks = fit.labels.clocks
    if isinstance(unit, str):
        return [unit if clock or not any(clocks) else None for clock in clocks]
    is_listed = isinstance(unit, list | tuple) and len(unit) == len(clocks)
    if not (is_listed and all(isinstance(name, str | None) for name in unit)):
        raise TypeError(
            f"unit must be a name such as 'hours', or have one or None for each of the "
            f"{len(clocks)} axes, but it is {unit!r}."
        )
    return list(unit)


def in_unit(fit: FitView, unit: Any) -> FitView:
    """Return a copy of the plotted `fit` whose data, ACF and spectrum count time in `unit`.

    Axes of plain numbers are not converted, and only take `unit` as their label.
    """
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
            scales[axis] = length_in(_read_time_unit(name), clock)

    def of_lag(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        return lambda tau: function((tau * scales.squeeze()).astype(tau.dtype))

    def of_frequency(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def density(omega: np.ndarray) -> np.ndarray:
            values = function((omega / scales.squeeze()).astype(omega.dtype))
            return np.asarray(values) / scales.prod()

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


def _read_time_unit(name: str) -> str:
    """Return the full name of a unit of time, such as "hours" for "h", or raise if unknown."""
    full_name = time_unit(name)
    if full_name is None:
        raise ValueError(
            f"The data were placed by times, so unit must be one of {', '.join(TIME_UNITS)}; not "
            f"{name!r}."
        )
    return full_name
