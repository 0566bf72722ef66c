"""A gridded series' pilot spectrum: autoregressive and ARMA models, averaged by their BIC.

The pilot is the parametric spectrum that the automatic model's smooth spline is shrunk toward. Each
channel gets one. A vector autoregression of the whitened channels gives their coherence.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from bsjax._automatic.knots import centres_of, is_signed, pilot_knots, spacing_measure, turning
from bsjax._automatic.pilots.arma import BinnedPeriodogram, fit_arma
from bsjax._automatic.pilots.autoregression import Autoregressions
from bsjax._data.observations import Observations
from bsjax._linalg.algebra import eigh, interpolate, segment_sum, softmax
from bsjax._linalg.arrays import Either, diagonal, namespace
from bsjax._linalg.portable import choose, map_rows

# The most bins that the periodogram is averaged in, and the most directions of sampling error in
# which the pilot may later move. Both limits bound the time that a pilot takes.
_MOST_PILOT_BINS = 384
MOST_DIRECTIONS = 24


class ArmaPilot(NamedTuple):
    """A series' pilot: the averaged ARMA spectrum that the model's smooth spline is shrunk toward.

    It holds knots that suit the pilot, and the mean number of fitted parameters. At each B-spline's
    centre it holds each channel's power, the whitened channels' spectral matrix, and a square root
    of the log power's sampling covariance.
    """

    knots: Float[Either, "K"]
    power: Float[Either, "m M"]  # at the B-splines' Greville points, as are the next two
    coherence: Inexact[Either, "m M M"]  # the spectral matrix of the whitened channels
    errors: Float[Either, "m M p"]  # directions of sampling error in the log spectrum
    parameters: Float[Either, ""]  # how many were fitted, averaged over the models


class _ChannelPilot(NamedTuple):
    """One channel's log spectrum, averaged over ARMA models by their BIC.

    It comes with a square root of its sampling covariance, and the mean number of parameters.
    """

    omega: Float[Either, "*M B"]
    logs: Float[Either, "*M B"]
    errors: Float[Either, "*M B p"]
    parameters: Float[Either, "*M"]


def _by_rising_frequency(values: Either, signed: bool) -> Either:
    """Reorder an FFT's values by frequency, from 0 (or from −½ if `signed`) up to ½."""
    half = len(values) // 2
    return values[np.arange(-half * signed, half + 1)]


def _fit_channel(power: Float[Either, "F"], length: int, count: Any, signed: bool) -> _ChannelPilot:
    """Fit autoregressive and ARMA spectra to one channel's periodogram, and average them by BIC.

    The periodogram `power` is first averaged in bins, which are narrow where the spectrum is steep.
    The record is `length` steps long, and `count` of its values were observed. `signed` says that
    the data are complex, so that negative frequencies are fitted too.
    """
    xp = namespace(power)
    size = len(power)
    bins = min(_MOST_PILOT_BINS, length)
    models = Autoregressions.fit(power[:, None, None], length, count, signed)
    omega = np.arange(-(size // 2) * signed, size // 2 + 1) / size
    measure = spacing_measure(
        omega, _by_rising_frequency(models.log_spectrum(size), signed)[:, None], length
    )
    # Estimating the mean has removed the power next to frequency zero. The Nyquist frequency counts
    # half.
    kept = (abs(omega) * length > 0.75) * (1 - (abs(omega) == 0.5) / 2)
    columns = kept[:, None] * xp.stack(
        [np.ones_like(omega), omega, _by_rising_frequency(power, signed)], 1
    )
    sizes, frequency_sums, power_sums = segment_sum(
        columns, xp.minimum((measure * bins).astype(int), bins - 1), bins
    ).T
    safe_sizes = xp.maximum(sizes, 0.5)
    middles = xp.interp((np.arange(bins) + 0.5) / bins, measure, omega)
    centres = xp.sort(xp.where(sizes > 0, frequency_sums / safe_sizes, middles))
    binned = BinnedPeriodogram(
        centres, safe_sizes / size, power_sums / safe_sizes, sizes * count / size
    )

    spectrum, errors, parameters = models.average(centres, count)
    errors = xp.concatenate([errors.real, errors.imag], 1) / 2**0.5 if signed else errors.real
    ar_logs, ar_deviance = binned.at_best_level(spectrum[:, 0, 0].real)
    logs, deviances, arma_parameters, arma_errors = fit_arma(
        binned, models.long_filter(centres), signed
    )
    parameters = xp.append(parameters, arma_parameters)
    weights = softmax(-(xp.append(ar_deviance, deviances) + xp.log(count) * parameters) / 2)
    errors = [
        weights[0] ** 0.5 * errors,
        weights[1:].sum() ** 0.5 * arma_errors[weights[1:].argmax()],
    ]
    logs = weights @ xp.concatenate([ar_logs[None], logs])
    return _ChannelPilot(centres, logs, xp.concatenate(errors, 1), weights @ parameters)


def _coherence(
    models: Autoregressions, omega: Float[Either, "B"], count: Any
) -> tuple[Either, Any]:
    """Return the spectral matrix at `omega` of prewhitened channels, which gives their coherence.

    It is the BIC-weighted average of the vector autoregressions `models`, for `count` observations.
    The second result is their mean number of parameters.

    At each frequency the diagonal is scaled to a geometric mean of one, and not to all ones. The
    ratios of coherent channels' powers are thus kept, as a joint fit estimates them far better.
    """
    spectrum, _, parameters = models.average(omega, count)
    xp = namespace(spectrum)
    return spectrum * xp.exp(-xp.log(diagonal(spectrum)).mean(1))[:, None, None], parameters


def fit_pilot(data: Observations, power: Inexact[Either, "F M M"], length: int) -> ArmaPilot:
    """Fit an averaged ARMA spectrum to a gridded series' periodogram, and choose knots for it.

    That spectrum is the pilot, which the model's smooth spline is shrunk toward. `power` is the
    periodogram in FFT order, and resolves a record of `length` steps.
    """
    xp = namespace(power)
    signed = is_signed(data, 0)
    channel_count = data.channels
    counts = xp.maximum(data.copies * data.observed.sum(0), 3.0)

    def fit_one(rows: tuple[Either, Either]) -> _ChannelPilot:
        return _ChannelPilot(
            *(part[None] for part in _fit_channel(rows[0][0], length, rows[1][0], signed))
        )

    pilots = map_rows(xp, fit_one, (diagonal(power).T, xp.asarray(counts)), 1)

    def interpolated(omega: Float[Either, "n"], values: Either) -> Either:
        omega = omega if signed else abs(omega)
        pairs = zip(pilots.omega, values, strict=True)
        return xp.stack([interpolate(omega, *pair) for pair in pairs], 1)

    def logs_at(omega: Float[Either, "n"], is_shared: Any) -> Float[Either, "n M"]:
        logs = interpolated(omega, pilots.logs)
        return xp.where(is_shared, logs.mean(1, keepdims=True), logs)

    def whitened(is_shared: bool) -> Autoregressions:
        scale = xp.exp(-logs_at(np.fft.fftfreq(len(power)), is_shared) / 2)
        white = power * scale[:, None] * scale[..., None]
        return Autoregressions.fit(white, length, counts.min(), signed)

    omega = xp.sort(xp.append(pilots.omega, np.array([-0.5 * signed, 0.5])))
    parameters = pilots.parameters.sum()
    is_shared = False
    if channel_count > 1:
        # Whitening each channel by its own pilot leaves the least to fit. But the pilots' errors
        # differ, and so spoil a simple filter between coherent channels. One shared pilot leaves
        # such a filter as it is. BIC decides between the two.
        separate, shared = whitened(False), whitened(True)
        is_shared = shared.least_bic(counts.min()) < separate.least_bic(counts.min())
        models = choose(xp, is_shared, shared, separate)
        coherence, coherence_parameters = _coherence(models, omega, counts.min())
        parameters = parameters + coherence_parameters
    else:
        coherence = xp.ones((len(omega), 1, 1))
    logs = logs_at(omega, is_shared)
    scale = xp.exp(logs / 2)
    turned = turning(coherence * scale[:, None] * scale[..., None])
    knots = pilot_knots(data, omega, interpolated(omega, pilots.logs), turned, length)
    centres = centres_of(knots)
    coherence = (
        _coherence(models, centres, counts.min())[0]
        if channel_count > 1
        else xp.ones((len(centres), 1, 1))
    )
    errors = interpolated(centres, pilots.errors).swapaxes(0, 1)
    variances, directions = eigh(errors @ errors.swapaxes(1, 2))
    errors = (directions * xp.sqrt(xp.maximum(variances, 0))[:, None])[..., -MOST_DIRECTIONS:]
    return ArmaPilot(
        knots=knots,
        power=xp.exp(logs_at(centres, is_shared)),
        coherence=coherence,
        errors=errors.swapaxes(0, 1),
        parameters=parameters,
    )
