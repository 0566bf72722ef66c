"""The loop behind `fit(robust=True)`, which alternates fits with searches for outliers.

A kernel that was fitted to outliers can hide them. So the first search uses a fixed, rough
covariance, and each later one uses a kernel that was fitted without the outliers found so far.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Int

from bsjax._data.centring import centred
from bsjax._data.checks import check_informative
from bsjax._data.observations import Observations
from bsjax._data.station_rows import subtract_site_offsets
from bsjax._likelihoods.checks import suited_to
from bsjax._linalg.arrays import Either, MaybeNone
from bsjax._linalg.portable import on_host, placeholder, setting, while_loop
from bsjax._process.outliers import find_outliers, find_suspects
from bsjax._results.fit import Fit

_MOST_FITS = 6  # bounds the time if the set of outliers never settles
# The jitter that the search for outliers adds at given points, as a share of the variance. Points
# may repeat, which would make the covariance singular.
_JITTER = 1e-6


class _LoopState(NamedTuple):
    """The state of a robust fit: the latest fit, and the outliers found under it."""

    fit: Fit | MaybeNone
    outliers: Bool[Either, "*shape M"]
    has_changed: Bool[Either, ""]
    count: Int[Either, ""]  # of the fits so far


def _outliers_under(fit: Fit, all_data: Observations, xp: Any) -> Bool[Either, "*shape M"]:
    """Return a mask that is True at the outliers in `all_data`, under `fit`'s kernel and noise."""
    with setting(xp, all_data.precision):
        is_learnt = fit._posterior.estimated.noise
        noise = all_data.noise.plus(on_host(fit.noise).reshape(-1)) if is_learnt else all_data.noise
        if all_data.stations:  # the first site means were biased by the outliers
            fitted = fit._data.frame.unpacked().site_means.offsets
            all_data = subtract_site_offsets(all_data, fitted - all_data.frame.site_means.offsets)
        if all_data.spacing is None:
            variance = on_host(fit.kernel.variance).reshape(all_data.channels, -1).diagonal().real
            noise = noise.with_known(noise.known + _JITTER * variance)
        return find_outliers(fit.kernel, suited_to(fit.kernel, all_data).replace(noise=noise))


def fit_robust(data: Observations, fit_once: Callable[[Observations], Fit], xp: Any) -> Fit:
    """Fit the data without their outliers, refitting until the set of outliers stops changing.

    It makes at most six fits. Each search for outliers tests all values, so one that was left out
    by mistake can return. `fit_once` makes one fit, and `xp` is the array library that runs the
    loop.
    """
    all_data = centred(data)

    def fit_without(outliers: Either) -> Fit:
        with setting(jnp, data.precision):
            rest = data.without(outliers)
        check_informative(rest)
        return fit_once(rest)

    def refit(last: _LoopState) -> _LoopState:
        fit = fit_without(last.outliers)
        outliers = _outliers_under(fit, all_data, xp)
        return _LoopState(fit, outliers, (outliers != last.outliers).any(), last.count + 1)

    suspects = xp.asarray(find_suspects(all_data))
    blank = placeholder(xp, lambda: fit_without(jnp.asarray(suspects)))
    first = _LoopState(blank, suspects, xp.asarray(True), xp.asarray(0))
    return while_loop(
        xp, lambda last: last.has_changed & (last.count < _MOST_FITS), refit, first
    ).fit
