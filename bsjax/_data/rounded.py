"""Even grids whose labels were written with too few digits, as a text file leaves them.

Labels v_i are such a grid if some line a + b·i passes within half a last digit of every one. Jitter
beyond that digit leaves no such line.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

_FEWEST_LABELS = 8
_DIGIT_SLACK = 1e-3  # of a last digit, for labels that have been through other units
# The least step, in last digits. Below these, exact labels with gaps would pass for rounded ones:
# two values out of three, or for whole numbers two days in each week.
_LEAST_STEP, _LEAST_WHOLE_STEP = 1.55, 3.6
# Under this step, one odd interval is a real break. Rounding shows in several long and short ones.
_FINE_STEP, _FEWEST_ODD_STEPS = 16, 4
# Rounded steps differ by one digit. Two would need every label to be a tie, and are really uneven.
_WIDEST_SPREAD = 1.75
_SLOPE_HALVINGS = 50


class Rounding(NamedTuple):
    """The grid that an axis's labels stand for."""

    step: float  # in the unit of the coordinates; negative if they fall
    digit: float  # the worth of the labels' last one, in the unit that they were written in
    scale: float  # how many of that unit make one of the coordinates': for days, it is seconds

    def restored(self, labels: Float[np.ndarray, "t"], start: float) -> Float[np.ndarray, "t"]:
        """The points of the grid through `start`, if all of these are its rounded labels."""
        points = start + self.step * np.round((labels - start) / self.step)
        written = self.scale * labels
        noise = float_noise(written)
        is_near = abs(written - self.scale * points) <= self.digit * (0.5 + _DIGIT_SLACK) + noise
        if not (len(labels) and is_near.all()):
            return labels
        digits = _last_digits(written, noise)
        return points if digits is not None and digits.max() > self.digit / 2 else labels


def float_noise(labels: Float[np.ndarray, "n"]) -> float:
    """How far floating point may have moved labels, which is further if float32 holds them all."""
    with np.errstate(over="ignore"):
        is_single = np.array_equal(labels, labels.astype(np.float32)) and np.any(labels % 1)
    return float(np.finfo(np.float32 if is_single else np.float64).eps * abs(labels).max(initial=0))


def _coarsest(
    labels: Float[np.ndarray, "n"], digits: Float[np.ndarray, "#n"], noise: float
) -> Float[np.ndarray, "#n"] | None:
    """These digits over the least power of ten that makes each label a multiple of its own."""
    while digits.max() > 4 * noise:
        errors = abs(labels - digits * np.round(labels / digits))
        if np.all(errors <= _DIGIT_SLACK * digits + noise):
            return digits
        digits = digits / 10
    return None


def _last_digits(labels: Float[np.ndarray, "n"], noise: float) -> Float[np.ndarray, "n"] | None:
    """What each label's is worth, at most one: by fixed decimals, or by significant digits."""
    decimals = _coarsest(labels, np.ones(1), noise)
    least = 0.0 if decimals is None else decimals[0]
    leading = 10 ** np.floor(np.log10(np.where(labels == 0, np.finfo(float).eps, abs(labels))))
    significant = _coarsest(labels, leading, noise)
    if decimals is None and significant is None:
        return None
    return np.clip(0 * labels if significant is None else significant, least, 1)


def _overlap(
    lower: Float[np.ndarray, "n"], upper: Float[np.ndarray, "n"], line: Float[np.ndarray, "n"]
) -> tuple[float, float, bool]:
    """The least and greatest intercept between the bounds, and whether a steeper line has more."""
    floor, ceiling = np.argmax(lower - line), np.argmin(upper - line)
    return lower[floor] - line[floor], upper[ceiling] - line[ceiling], bool(floor > ceiling)


def _line_between(
    lower: Float[np.ndarray, "n"], upper: Float[np.ndarray, "n"], cells: Int[np.ndarray, "n"]
) -> tuple[float, float, float] | None:
    """A slope and the range of its intercepts. A round rate or step is preferred, as 256 Hz is."""
    least = (lower[-1] - upper[0]) / cells[-1]
    most = (upper[-1] - lower[0]) / cells[-1]
    for _ in range(_SLOPE_HALVINGS):  # the room for the intercept is concave in the slope
        best = (least + most) / 2
        least, most = (best, most) if _overlap(lower, upper, best * cells)[2] else (least, best)
    for decimals in range(17):
        for slope in (1 / float(f"{1 / best:.{decimals}e}"), float(f"{best:.{decimals}e}")):
            first, last, _ = _overlap(lower, upper, slope * cells)
            if first <= last:
                return slope, first, last
    return None


def _shows_rounding(steps: Float[np.ndarray, "n"], digit: float) -> bool:
    """Whether rounding to this digit explains uneven steps better than gaps or breaks do."""
    if np.ptp(steps) > _WIDEST_SPREAD * digit:
        return False
    size = abs(steps.mean()) / digit
    odd = min((steps < steps.mean()).sum(), (steps > steps.mean()).sum())
    least = _LEAST_WHOLE_STEP if digit == 1 else _LEAST_STEP
    return bool(size >= _FINE_STEP or (size >= least and odd >= _FEWEST_ODD_STEPS))


def rounded_grid(
    values: np.ndarray, scale: float = 1.0, cells: Int[np.ndarray, "n"] | None = None
) -> tuple[Rounding, float] | None:
    """The grid of which uneven `values` are the rounded labels, and its lowest point, or None.

    If some points of the grid are absent, `cells` has the number of each rising label's point.
    """
    cells = np.arange(len(values)) if cells is None else cells
    labels = scale * values.astype(np.float64)
    steps = np.diff(labels)
    if len(labels) < _FEWEST_LABELS or not (np.all(steps > 0) or np.all(steps < 0)):
        return None
    steps = steps[np.diff(cells) == 1]
    noise = 2 * float_noise(labels)
    digits = _last_digits(labels, noise) if np.isfinite(noise) else None
    if digits is None:
        return None
    # A last label such as 10.0 hides its digits, but the steps show them.
    digit = float(min(digits.max(), 10 ** np.round(np.log10(max(np.ptp(steps), noise)))))
    if not _shows_rounding(steps, digit):
        return None
    rising = slice(None, None, int(np.sign(steps[0])))
    lowest = labels.min()
    reach = np.minimum(digits, digit) * (0.5 + _DIGIT_SLACK) + noise
    lower, upper = ((labels - lowest + side * reach)[rising] for side in (-1, 1))
    line = _line_between(lower, upper, cells)
    if line is None:
        return None
    slope, first, last = line
    rounding = Rounding(float(rising.step * slope / scale), digit, scale)
    return rounding, float(lowest + (0 if first <= 0 <= last else (first + last) / 2)) / scale
