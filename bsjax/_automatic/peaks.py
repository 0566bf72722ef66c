"""Adding, removing and reshaping a model's peaks, in a way that a trace can follow."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact

from bsjax._automatic.log_posterior import Start
from bsjax._automatic.model import PeakPriors, line_widths
from bsjax._automatic.odds import SCALE_SPREAD
from bsjax._linalg.arrays import Either, diagonal, namespace
from bsjax._linalg.portable import append_rows, used_first

# In cycles for each record. A narrower peak may be a line or a blend of lines, and has sharp
# harmonics. Lines that are closer may be one peak.
NARROW = 3.0
HIGHEST_MULTIPLE = 6


class NewPeaks(NamedTuple):
    """Peaks to add together."""

    priors: PeakPriors
    widths: Float[Either, "k D"]  # as parameters


class PeakShapes(NamedTuple):
    """A model's peaks as they are now. Unused rows have no power."""

    frequencies: Float[Either, "q D"]
    cycles: Float[Either, "q D"]  # the knot spacing, in cycles for each record
    covariances: Inexact[Either, "q M M"]
    is_narrow: Bool[Either, "q"]

    @classmethod
    def of(cls, start: Start) -> "PeakShapes":
        parts = start.model.at(start.parameters)
        cycles = parts.widths * start.model.reach
        is_narrow = start.model.peaks.is_used & (cycles.max(1) < NARROW)
        covariances = parts.coefficients[len(parts.pilot_slopes) :]
        return cls(parts.frequencies, cycles, covariances, is_narrow)

    @property
    def power(self) -> Float[Either, "q"]:
        """Summed over the channels."""
        return diagonal(self.covariances).sum(1)


def families(start: Start, frequencies: Float[Either, "k D"]) -> Bool[Either, "k q"]:
    """The narrow peaks at each of these frequencies, at its multiples and at its fractions."""
    shapes = PeakShapes.of(start)
    multiples = np.arange(1.0, HIGHEST_MULTIPLE + 1)
    places = np.append(multiples, 1 / multiples)[:, None, None] * frequencies
    cycles = abs(shapes.frequencies - places[:, :, None]) * start.model.reach
    return shapes.is_narrow & (cycles < 1).all(-1).any(0)


def width_parameters(cycles: Float[Either, "k D"]) -> Float[Either, "k D"]:
    """Those of recentred peaks that are no lines, and have knots this far apart."""
    return namespace(cycles).log(cycles) / SCALE_SPREAD


def largest(scores: Float[Either, "q"], is_allowed: Bool[Either, "q"]) -> Bool[Either, "q"]:
    """Marks the allowed row with the largest score, if there is one."""
    xp = namespace(scores, is_allowed)
    row = xp.append(xp.where(is_allowed, scores, -np.inf), -np.inf).argmax()
    return is_allowed & (np.arange(len(scores)) == row)


def with_priors(start: Start, **fields: Any) -> Start:
    """With other values in these fields of its `PeakPriors`."""
    return start._replace(model=start.model._replace(peaks=start.model.peaks._replace(**fields)))


def with_peaks(start: Start, new: NewPeaks, room: int) -> Start:
    """After those in use, as far as the room goes."""
    peaks = start.model.peaks
    old = start.parameters
    count = peaks.is_used.sum()
    is_added = new.priors.is_used & (count + np.arange(len(new.widths)) < room)

    def appended(rows: Either, values: Either | None = None, before: int = 0) -> Either:
        values = np.zeros((len(is_added), rows.shape[1])) if values is None else values
        return append_rows(rows, before + count, values, is_added)

    parameters = old._replace(
        heights=appended(old.heights),
        shifts=appended(old.shifts),
        widths=appended(old.widths, new.widths),
        links=appended(old.links, before=len(old.departures)),
    )
    peaks = jax.tree.map(appended, peaks, new.priors)
    return start._replace(model=start.model._replace(peaks=peaks), parameters=parameters)


def without_peaks(start: Start, is_dropped: Bool[Either, "q"]) -> Start:
    """Without these peaks. Under a trace their rows go last, unused."""
    peaks = start.model.peaks
    old = start.parameters
    is_kept = peaks.is_used & ~is_dropped
    xp = namespace(is_kept)
    size = len(old.departures)
    order = used_first(is_kept)

    def kept(rows: Either) -> Either:
        return (rows.T * is_kept).T[order]

    names = "heights", "shifts", "widths"
    parameters = old._replace(
        **{name: kept(getattr(old, name)) for name in names},
        links=xp.concatenate([old.links[:size], kept(old.links[size:])]),
    )
    peaks = jax.tree.map(lambda rows: rows[order], peaks._replace(is_used=is_kept))
    return start._replace(model=start.model._replace(peaks=peaks), parameters=parameters)


def no_peaks(room: int, ndim: int, like: Inexact[Either, "M M"]) -> PeakPriors:
    """Rows for so many peaks, none of them used."""
    places = np.full((room, ndim), 0.25)
    zero = np.zeros(room)
    no = np.zeros(room, bool)
    return PeakPriors(
        is_used=no,
        is_line=no,
        least_widths=line_widths(zero),
        is_named=no,
        centres=places,
        leeway=0 * places,
        factors=np.zeros((room, *like.shape), like.dtype),
        costs=zero,
        log_evidence=zero,
        rival=np.nan * places,
        rival_odds=zero,
        is_tried=no,
    )
