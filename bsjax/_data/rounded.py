"""Recognising an even grid whose labels were rounded, as when written to a text file.

Labels v_i are such a grid if some line a + b·i passes within half a last digit of every label.
Times that are really irregular by more than that digit leave no such line.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

_FEWEST_LABELS = 8  # fewer uneven labels could fit a rounded grid by chance
_DIGIT_SLACK = 1e-3  # in last digits; it allows for the error of converting labels between units
# The smallest step, in last digits, for fractional labels and for whole ones. With a smaller step,
# exact labels with regular gaps would pass for rounded ones: two values out of every three, or two
# days in each week.
_LEAST_STEP, _LEAST_WHOLE_STEP = 1.55, 3.6
# With a step of fewer last digits than the first number, one odd interval is a real break in the
# data. Rounding must then show in at least the second number of both long and short intervals.
_FINE_STEP, _FEWEST_ODD_STEPS = 16, 4
# Rounded intervals differ by at most one last digit, or by two if labels are exact ties. So
# intervals that differ by two are taken as really uneven.
_WIDEST_SPREAD = 1.75
_SLOPE_HALVINGS = 50  # bisection steps, which reach about the precision of float64


class Rounding(NamedTuple):
    """An evenly spaced axis whose coordinates were rounded, as when written to a text file.

    It holds the true step, and the digit to which the coordinates were rounded.
    """

    step: float  # in the unit of the coordinates; negative if they fall
    digit: float  # the place value of the labels' last digit, such as 0.01, in their written unit
    scale: float  # written units per unit of the coordinates: 86,400 for days written in seconds

    def restored(self, labels: Float[np.ndarray, "t"], start: float) -> Float[np.ndarray, "t"]:
        """Snap rounded coordinates `labels` to the exact grid of step `self.step` from `start`.

        They are returned unchanged unless all of them look like rounded points of that grid.
        """
        points = start + self.step * np.round((labels - start) / self.step)
        written = self.scale * labels
        noise = float_error(written)
        is_near = abs(written - self.scale * points) <= self.digit * (0.5 + _DIGIT_SLACK) + noise
        if not (len(labels) and is_near.all()):
            return labels
        digits = _last_digits(written, noise)
        return points if digits is not None and digits.max() > self.digit / 2 else labels


def float_error(labels: Float[np.ndarray, "n"]) -> float:
    """Return a bound on the floating-point rounding error in the coordinates `labels`.

    If they have fractional parts and float32 holds them exactly, they are taken to have come from
    float32, and get its larger error.
    """
    with np.errstate(over="ignore"):
        is_single = np.array_equal(labels, labels.astype(np.float32)) and np.any(labels % 1)
    return float(np.finfo(np.float32 if is_single else np.float64).eps * abs(labels).max(initial=0))


def _coarsest_digits(
    labels: Float[np.ndarray, "n"], digits: Float[np.ndarray, "#n"], noise: float
) -> Float[np.ndarray, "#n"] | None:
    """Find the decimal place, such as 0.01, to which the coordinates `labels` were rounded.

    `digits` is the first guess, shared or per coordinate. It is divided by 10 until every
    coordinate is a whole multiple of its guess. Returns None if the guesses first fall to about
    `noise`, the coordinates' floating-point error.
    """
    while digits.max() > 4 * noise:
        errors = abs(labels - digits * np.round(labels / digits))
        if np.all(errors <= _DIGIT_SLACK * digits + noise):
            return digits
        digits = digits / 10
    return None


def _last_digits(labels: Float[np.ndarray, "n"], noise: float) -> Float[np.ndarray, "n"] | None:
    """Return the place value, such as 0.01, of the last written digit of each coordinate.

    The coordinates `labels` may have a fixed number of decimals or of significant digits. The place
    value is at most 1. Returns None if they show no rounding above the floating-point error
    `noise`.
    """
    decimals = _coarsest_digits(labels, np.ones(1), noise)
    finest = 0.0 if decimals is None else decimals[0]
    leading = 10 ** np.floor(np.log10(np.where(labels == 0, np.finfo(float).eps, abs(labels))))
    significant = _coarsest_digits(labels, leading, noise)
    if decimals is None and significant is None:
        return None
    return np.clip(0 * labels if significant is None else significant, finest, 1)


def _intercept_range(
    lower: Float[np.ndarray, "n"], upper: Float[np.ndarray, "n"], line: Float[np.ndarray, "n"]
) -> tuple[float, float, bool]:
    """Find the range of intercepts a for which `lower` ≤ a + `line` ≤ `upper` at every entry.

    Returns the least a, the greatest a, and whether a steeper line would have a wider range. The
    least exceeds the greatest if no intercept fits.
    """
    floor, ceiling = np.argmax(lower - line), np.argmin(upper - line)
    return lower[floor] - line[floor], upper[ceiling] - line[ceiling], bool(floor > ceiling)


def _line_between(
    lower: Float[np.ndarray, "n"], upper: Float[np.ndarray, "n"], cells: Int[np.ndarray, "n"]
) -> tuple[float, float, float] | None:
    """Find an even grid a + b·i that stays between the bounds `lower` and `upper`, or return None.

    `cells` holds the grid index i of each bound. Returns the step b, and the least and greatest
    start a. A round step, or a round rate such as 256 Hz, is preferred.
    """
    low_slope = (lower[-1] - upper[0]) / cells[-1]
    high_slope = (upper[-1] - lower[0]) / cells[-1]
    for _ in range(_SLOPE_HALVINGS):  # the width of the intercepts' range is concave in the slope
        best = (low_slope + high_slope) / 2
        low_slope, high_slope = (
            (best, high_slope)
            if _intercept_range(lower, upper, best * cells)[2]
            else (low_slope, best)
        )
    for decimals in range(17):
        for slope in (1 / float(f"{1 / best:.{decimals}e}"), float(f"{best:.{decimals}e}")):
            first, last, _ = _intercept_range(lower, upper, slope * cells)
            if first <= last:
                return slope, first, last
    return None


def _shows_rounding(steps: Float[np.ndarray, "n"], digit: float) -> bool:
    """Return whether the uneven `steps` between coordinates look like rounding, and not like gaps.

    `digit` is the place value of the coordinates' last written digit, such as 0.01.
    """
    if np.ptp(steps) > _WIDEST_SPREAD * digit:
        return False
    step_in_digits = abs(steps.mean()) / digit
    odd_count = min((steps < steps.mean()).sum(), (steps > steps.mean()).sum())
    least_step = _LEAST_WHOLE_STEP if digit == 1 else _LEAST_STEP
    return bool(
        step_in_digits >= _FINE_STEP
        or (step_in_digits >= least_step and odd_count >= _FEWEST_ODD_STEPS)
    )


def rounded_grid(
    values: np.ndarray, scale: float = 1.0, cells: Int[np.ndarray, "n"] | None = None
) -> tuple[Rounding, float] | None:
    """Find the even grid that would give the uneven coordinates `values` if rounded, or None.

    Returns the grid's `Rounding` and its lowest point. `scale` converts the values to the unit that
    they were written in. If some points are absent, `cells` gives each value's index on the grid,
    and the values must rise.
    """
    cells = np.arange(len(values)) if cells is None else cells
    labels = scale * values.astype(np.float64)
    steps = np.diff(labels)
    if len(labels) < _FEWEST_LABELS or not (np.all(steps > 0) or np.all(steps < 0)):
        return None
    steps = steps[np.diff(cells) == 1]
    noise = 2 * float_error(labels)
    digits = _last_digits(labels, noise) if np.isfinite(noise) else None
    if digits is None:
        return None
    # A label such as 10.0 hides how many digits were written, but the spread of the steps shows it.
    digit = float(min(digits.max(), 10 ** np.round(np.log10(max(np.ptp(steps), noise)))))
    if not _shows_rounding(steps, digit):
        return None
    rising = slice(None, None, int(np.sign(steps[0])))
    lowest = labels.min()
    tolerance = np.minimum(digits, digit) * (0.5 + _DIGIT_SLACK) + noise
    lower, upper = ((labels - lowest + side * tolerance)[rising] for side in (-1, 1))
    line = _line_between(lower, upper, cells)
    if line is None:
        return None
    slope, first, last = line
    rounding = Rounding(float(rising.step * slope / scale), digit, scale)
    return rounding, float(lowest + (0 if first <= 0 <= last else (first + last) / 2)) / scale
