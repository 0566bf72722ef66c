"""Add, remove and describe a model's peaks, in ways that also work under a JAX trace."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact

from bsjax._automatic.log_posterior import Start
from bsjax._automatic.model import PeakPriors, line_widths
from bsjax._automatic.odds import SCALE_SPREAD
from bsjax._linalg.arrays import Either, diagonal, namespace
from bsjax._linalg.portable import append_rows, used_first

# A peak whose knot spacing is under this many cycles per record is narrow: it may be a line or a
# blend of lines, and can have sharp harmonics. Lines closer than this may be one peak.
NARROW = 3.0
# The highest harmonic that is sought as a multiple of a frequency. A seasonal pattern in monthly
# data has this many, and higher ones are found as sums of known frequencies.
HIGHEST_MULTIPLE = 6


class NewPeaks(NamedTuple):
    """A batch of peaks to add to a model: their priors and their starting widths."""

    priors: PeakPriors
    widths: Float[Either, "k D"]  # in the units of `Parameters.widths`


class PeakShapes(NamedTuple):
    """The current frequency, width and covariance of each of a model's peaks.

    Unused rows have zero covariance.
    """

    frequencies: Float[Either, "q D"]
    cycles: Float[Either, "q D"]  # the knot spacing, in cycles per record
    covariances: Inexact[Either, "q M M"]
    is_narrow: Bool[Either, "q"]  # whether the peak is used, and under `NARROW` on all axes

    @classmethod
    def of(cls, start: Start) -> "PeakShapes":
        """Evaluate the peaks of `start.model` at `start.parameters`."""
        state = start.model.at(start.parameters)
        cycles = state.widths * start.model.reach
        is_narrow = start.model.peaks.is_used & (cycles.max(1) < NARROW)
        covariances = state.coefficients[len(state.pilot_slopes) :]
        return cls(state.frequencies, cycles, covariances, is_narrow)

    @property
    def power(self) -> Float[Either, "q"]:
        """Each peak's variance, summed over the channels."""
        return diagonal(self.covariances).sum(1)


def families(start: Start, frequencies: Float[Either, "k D"]) -> Bool[Either, "k q"]:
    """Mark the model's narrow peaks that are harmonically related to each of `frequencies`.

    Such a peak lies within one cycle per record of the frequency times or divided by a whole number
    from 1 to 6. A narrow peak is under three cycles per record wide.
    """
    shapes = PeakShapes.of(start)
    multiples = np.arange(1.0, HIGHEST_MULTIPLE + 1)
    relatives = np.append(multiples, 1 / multiples)[:, None, None] * frequencies
    cycles = abs(shapes.frequencies - relatives[:, :, None]) * start.model.reach
    return shapes.is_narrow & (cycles < 1).all(-1).any(0)


def width_parameters(cycles: Float[Either, "k D"]) -> Float[Either, "k D"]:
    """Convert peak widths, in cycles per record, to the scaled logs that the optimiser works with.

    A peak is a cubic B-spline, and its width is its knot spacing. The conversion holds for a peak
    whose width is fitted and whose height is at its prior's centre, as after `Model.recentred`.
    """
    return namespace(cycles).log(cycles) / SCALE_SPREAD


def largest(scores: Float[Either, "q"], is_allowed: Bool[Either, "q"]) -> Bool[Either, "q"]:
    """Return a mask of the allowed row with the largest score, all false if no row is allowed."""
    xp = namespace(scores, is_allowed)
    row = xp.append(xp.where(is_allowed, scores, -np.inf), -np.inf).argmax()
    return is_allowed & (np.arange(len(scores)) == row)


def with_priors(start: Start, **fields: Any) -> Start:
    """Return the model `start` with the given `fields` of its peaks' `PeakPriors` replaced."""
    return start._replace(model=start.model._replace(peaks=start.model.peaks._replace(**fields)))


def with_peaks(start: Start, new: NewPeaks, capacity: int) -> Start:
    """Return the model `start` with the `new` spectral peaks appended, up to `capacity` in all."""
    peaks = start.model.peaks
    old = start.parameters
    count = peaks.is_used.sum()
    is_added = new.priors.is_used & (count + np.arange(len(new.widths)) < capacity)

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
    """Return the model `start` without the spectral peaks that `is_dropped` marks.

    Under a JAX trace their rows cannot be removed, so they are marked unused and moved to the end.
    """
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


def no_peaks(capacity: int, ndim: int, template: Inexact[Either, "M M"]) -> PeakPriors:
    """Return `PeakPriors` with `capacity` empty rows, as placeholders for peaks to be added.

    `template` is a square matrix over the channels. It gives the shape and dtype of the square root
    of each peak's covariance.
    """
    centres = np.full((capacity, ndim), 0.25)
    zero = np.zeros(capacity)
    no = np.zeros(capacity, bool)
    return PeakPriors(
        is_used=no,
        is_line=no,
        least_widths=line_widths(zero),
        is_named=no,
        centres=centres,
        leeway=0 * centres,
        factors=np.zeros((capacity, *template.shape), template.dtype),
        costs=zero,
        log_evidence=zero,
        rival=np.nan * centres,
        rival_odds=zero,
        is_tried=no,
    )
