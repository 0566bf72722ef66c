"""A gridded series' pilot spectrum: autoregressive and ARMA models, averaged by their BIC.

Each channel has its own. A vector autoregression of the whitened channels gives their coherence.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from bsjax._automatic.knots import centres_of, is_signed, pilot_knots, spacing_measure, turning
from bsjax._automatic.pilots.arma import Pooled, fit_arma
from bsjax._automatic.pilots.autoregression import Autoregressions
from bsjax._data.observations import Observations
from bsjax._linalg.algebra import eigh, interpolate, segment_sum, softmax
from bsjax._linalg.arrays import Either, diagonal, namespace
from bsjax._linalg.portable import choose, map_rows

_MOST_PILOT_BINS = 384
MOST_DIRECTIONS = 24


class ArmaPilot(NamedTuple):
    """Knots that suit it, and its values at their Greville points."""

    knots: Float[Either, "K"]
    power: Float[Either, "m M"]
    coherence: Inexact[Either, "m M M"]
    errors: Float[Either, "m M p"]  # directions of sampling error in its logarithm
    parameters: Float[Either, ""]


class _Channel(NamedTuple):
    turns: Float[Either, "*M B"]
    logs: Float[Either, "*M B"]
    errors: Float[Either, "*M B p"]
    parameters: Float[Either, "*M"]


def _band(values: Either, signed: bool) -> Either:
    """From FFT order to rising frequency, from zero or −½ up to ½."""
    half = len(values) // 2
    return values[np.arange(-half * signed, half + 1)]


def _channel(power: Float[Either, "F"], length: int, count: Any, signed: bool) -> _Channel:
    """The pilot of one periodogram, in bins that are narrow where it is steep."""
    xp = namespace(power)
    size = len(power)
    bins = min(_MOST_PILOT_BINS, length)
    models = Autoregressions.fit(power[:, None, None], length, count, signed)
    turns = np.arange(-(size // 2) * signed, size // 2 + 1) / size
    measure = spacing_measure(turns, _band(models.log_spectrum(size), signed)[:, None], length)
    # The mean has taken the frequencies next to zero.
    kept = (abs(turns) * length > 0.75) * (1 - (abs(turns) == 0.5) / 2)
    columns = kept[:, None] * xp.stack([np.ones_like(turns), turns, _band(power, signed)], 1)
    sizes, places, powers = segment_sum(
        columns, xp.minimum((measure * bins).astype(int), bins - 1), bins
    ).T
    safe = xp.maximum(sizes, 0.5)
    middles = xp.interp((np.arange(bins) + 0.5) / bins, measure, turns)
    centres = xp.sort(xp.where(sizes > 0, places / safe, middles))
    pooled = Pooled(centres, safe / size, powers / safe, sizes * count / size)

    spectrum, errors, parameters = models.average(centres, count)
    errors = xp.concatenate([errors.real, errors.imag], 1) / 2**0.5 if signed else errors.real
    own_logs, own_deviance = pooled.at_best_level(spectrum[:, 0, 0].real)
    logs, deviances, counts, others = fit_arma(pooled, models.long_filter(centres), signed)
    parameters = xp.append(parameters, counts)
    weights = softmax(-(xp.append(own_deviance, deviances) + xp.log(count) * parameters) / 2)
    errors = [weights[0] ** 0.5 * errors, weights[1:].sum() ** 0.5 * others[weights[1:].argmax()]]
    logs = weights @ xp.concatenate([own_logs[None], logs])
    return _Channel(centres, logs, xp.concatenate(errors, 1), weights @ parameters)


def _coherence(
    models: Autoregressions, turns: Float[Either, "B"], count: Any
) -> tuple[Either, Any]:
    """At these frequencies, and the number of parameters that it took.

    It keeps the ratios of the channels' powers, which coherent channels fix far better together
    than each one's own pilot can.
    """
    spectrum, _, parameters = models.average(turns, count)
    xp = namespace(spectrum)
    return spectrum * xp.exp(-xp.log(diagonal(spectrum)).mean(1))[:, None, None], parameters


def fit_pilot(data: Observations, power: Inexact[Either, "F M M"], length: int) -> ArmaPilot:
    """From a periodogram on an FFT's grid, which resolves a record of this length."""
    xp = namespace(power)
    signed = is_signed(data, 0)
    size = data.channels
    counts = xp.maximum(data.copies * data.observed.sum(0), 3.0)

    def fit_one(rows: tuple[Either, Either]) -> _Channel:
        return _Channel(*(part[None] for part in _channel(rows[0][0], length, rows[1][0], signed)))

    channels = map_rows(xp, fit_one, (diagonal(power).T, xp.asarray(counts)), 1)

    def at(omega: Float[Either, "n"], values: Either) -> Either:
        omega = omega if signed else abs(omega)
        pairs = zip(channels.turns, values, strict=True)
        return xp.stack([interpolate(omega, *pair) for pair in pairs], 1)

    def logs_at(omega: Float[Either, "n"], is_shared: Any) -> Float[Either, "n M"]:
        logs = at(omega, channels.logs)
        return xp.where(is_shared, logs.mean(1, keepdims=True), logs)

    def whitened(is_shared: bool) -> Autoregressions:
        scale = xp.exp(-logs_at(np.fft.fftfreq(len(power)), is_shared) / 2)
        white = power * scale[:, None] * scale[..., None]
        return Autoregressions.fit(white, length, counts.min(), signed)

    turns = xp.sort(xp.append(channels.turns, np.array([-0.5 * signed, 0.5])))
    parameters = channels.parameters.sum()
    is_shared = False
    if size > 1:
        # Each channel's own pilot leaves the least to fit. But their errors differ, and so spoil a
        # simple filter between coherent channels, which one pilot for all leaves as it is.
        apart, shared = whitened(False), whitened(True)
        is_shared = shared.least_bic(counts.min()) < apart.least_bic(counts.min())
        models = choose(xp, is_shared, shared, apart)
        coherence, links = _coherence(models, turns, counts.min())
        parameters = parameters + links
    else:
        coherence = xp.ones((len(turns), 1, 1))
    logs = logs_at(turns, is_shared)
    scale = xp.exp(logs / 2)
    turned = turning(coherence * scale[:, None] * scale[..., None])
    knots = pilot_knots(data, turns, at(turns, channels.logs), turned, length)
    centres = centres_of(knots)
    coherence = (
        _coherence(models, centres, counts.min())[0] if size > 1 else xp.ones((len(centres), 1, 1))
    )
    errors = at(centres, channels.errors).swapaxes(0, 1)
    variances, directions = eigh(errors @ errors.swapaxes(1, 2))
    errors = (directions * xp.sqrt(xp.maximum(variances, 0))[:, None])[..., -MOST_DIRECTIONS:]
    return ArmaPilot(
        knots=knots,
        power=xp.exp(logs_at(centres, is_shared)),
        coherence=coherence,
        errors=errors.swapaxes(0, 1),
        parameters=parameters,
    )
