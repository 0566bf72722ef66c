"""The periodogram of a series, and its expected value under the fit."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft
from scipy.integrate import cumulative_trapezoid

from bsjax.plot._empirical import Sample, grid_transform, uneven_sums, volume_per_point
from bsjax.plot._model import FitView, highest_knot

_MOST_FREQUENCIES = 2**16  # bounds the time and memory of the periodogram at uneven times


class Periodogram(NamedTuple):
    """The data's Fourier transform, scaled so that its outer products estimate the psd.

    `transform` has a row for each frequency in `omega`, and a column for each channel.
    """

    omega: Float[np.ndarray, "F"]
    transform: Complex[np.ndarray, "F M"]

    def entry(self, r: int, s: int) -> Complex[np.ndarray, "F"]:
        """Return the raw periodogram of channels r and s, which estimates `psd[r, s]`."""
        return self.transform[:, r] * self.transform[:, s].conj()


def _uneven_grid(fit: FitView, sample: Sample) -> tuple[float, int]:
    """Choose evenly spaced frequencies for a periodogram of unevenly spaced times.

    Returns their step, and the number of steps from zero to the fitted spectrum's upper limit.
    """
    upper = highest_knot(fit, 0)
    most = int(np.clip(math.ceil(upper * sample.span[0]), 8, _MOST_FREQUENCIES))
    return upper / most, most


def periodogram(fit: FitView, sample: Sample) -> Periodogram:
    """Return a series' periodogram: at positive frequencies if it is real, else at both signs."""
    if sample.spacing is None:
        step, most = _uneven_grid(fit, sample)
        omega = step * np.arange(-most, most + 1)
        turns = step * sample.points[:, 0]
        sums = [uneven_sums(turns, column, most) for column in (sample.weights * sample.values).T]
        transform = np.stack(sums, -1) * np.sqrt(volume_per_point(sample))
    else:
        (omega,), transform = grid_transform(sample)
    if fit.kernel.real:  # by symmetry, since only the negative half holds the Nyquist frequency
        return Periodogram(-omega[omega < 0][::-1], transform[omega < 0][::-1].conj())
    return Periodogram(omega[omega != 0], transform[omega != 0])  # the mean took the power at 0


def expected(
    fit: FitView, sample: Sample, omega: Float[np.ndarray, "F"], power: Float[np.ndarray, "F M"]
) -> tuple[Float[np.ndarray, "G"], Float[np.ndarray, "G M"]]:
    """Return frequencies, and the expected periodogram there under the fitted spectrum `power`.

    `power` is given at `omega`. It is attenuated if the data are averages over intervals, and
    convolved with the sampling window if their times are uneven. Then the noise level is added. The
    frequencies are `omega` for gridded data, and otherwise a new, evenly spaced set.
    """
    if fit.data.widths is not None:
        widths = np.quantile(np.asarray(fit.data.widths), np.linspace(0, 1, 65))
        power = power * (np.sinc(np.outer(omega, widths)) ** 2).mean(1, keepdims=True)
    volume = volume_per_point(sample)
    if sample.spacing is not None:
        return omega, power + sample.noise * volume

    # Uneven points spread each frequency's power by their window |Σ w exp(−2πiωt)|².
    step, most = _uneven_grid(fit, sample)
    grid = step * np.arange(-most, most + 1)
    edges = np.append(grid - step / 2, grid[-1] + step / 2)
    size = fft.next_fast_len(6 * most + 1)
    columns = []
    for weights, channel_power in zip(sample.weights.T, power.T, strict=True):
        mass = np.diff(
            np.interp(edges, omega, cumulative_trapezoid(channel_power, omega, initial=0))
        )
        mass = mass + mass[::-1] if fit.kernel.real else mass
        window = np.abs(uneven_sums(step * sample.points[:, 0], weights, 2 * most)) ** 2
        window[2 * most] *= min(1 / (step * sample.span[0]), 1)  # its peak is only 1 / span wide
        spread = fft.irfft(fft.rfft(mass, size) * fft.rfft(window, size), size)
        columns.append(spread[2 * most : 4 * most + 1])
    is_shown = grid > 0 if fit.kernel.real else grid != 0
    return grid[is_shown], ((np.stack(columns, -1) + sample.noise) * volume)[is_shown]
