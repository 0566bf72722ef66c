"""A fit without its outliers, which are found under the kernel that is fitted without them."""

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

_MOST_FITS = 6
_FLOOR = 1e-6  # white noise at given points, as a share of the variance, since they may repeat


class _Attempt(NamedTuple):
    fit: Fit | MaybeNone
    outliers: Bool[Either, "*shape M"]  # under that fit
    has_changed: Bool[Either, ""]
    count: Int[Either, ""]


def _outliers_under(fit: Fit, whole: Observations, xp: Any) -> Bool[Either, "*shape M"]:
    with setting(xp, whole.precision):
        is_learnt = fit._posterior.estimated.noise
        noise = whole.noise.plus(on_host(fit.noise).reshape(-1)) if is_learnt else whole.noise
        if whole.stations:  # the outliers had a part in their first means
            fitted = fit._data.frame.unpacked().site_means.offsets
            whole = subtract_site_offsets(whole, fitted - whole.frame.site_means.offsets)
        if whole.spacing is None:
            variance = on_host(fit.kernel.variance).reshape(whole.channels, -1).diagonal().real
            noise = noise.with_known(noise.known + _FLOOR * variance)
        return find_outliers(fit.kernel, suited_to(fit.kernel, whole).replace(noise=noise))


def fit_robust(data: Observations, fit_once: Callable[[Observations], Fit], xp: Any) -> Fit:
    """Fit, and find the outliers among all values, until they stay the same. `xp` runs the loop.

    The first fit is without the suspects. A value that was condemned by mistake can come back.
    """
    whole = centred(data)

    def fit_without(outliers: Either) -> Fit:
        with setting(jnp, data.precision):
            rest = data.without(outliers)
        check_informative(rest)
        return fit_once(rest)

    def refit(last: _Attempt) -> _Attempt:
        fit = fit_without(last.outliers)
        found = _outliers_under(fit, whole, xp)
        return _Attempt(fit, found, (found != last.outliers).any(), last.count + 1)

    suspects = xp.asarray(find_suspects(whole))
    blank = placeholder(xp, lambda: fit_without(jnp.asarray(suspects)))
    first = _Attempt(blank, suspects, xp.asarray(True), xp.asarray(0))
    return while_loop(
        xp, lambda last: last.has_changed & (last.count < _MOST_FITS), refit, first
    ).fit
