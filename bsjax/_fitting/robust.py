"""A fit without its outliers, which are found under the kernel that is fitted without them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from bsjax._data.centring import Prepared, prepare
from bsjax._data.replicates import Records
from bsjax._fitting.options import Options
from bsjax._kernels.kernel import Kernel
from bsjax._linalg.portable import library_for, on_host, placeholder, setting, while_loop
from bsjax._prediction.outliers import find_outliers, find_suspects
from bsjax._results.fit import Fit

_MOST_FITS = 6
_FLOOR = 1e-6  # white noise at given points, as a share of the variance, since they may repeat


def fit_robust(
    records: Records, kernel: Kernel | None, options: Options, fit_once: Callable[[Records], Fit]
) -> Fit:
    """Fit, and find the outliers among all values, until they stay the same.

    The first fit is without the suspects. A value that was condemned by mistake can come back.
    """
    xp = library_for(records.arrays(), options, kernel)

    def prepared(dtype: np.dtype, is_complex: bool) -> Prepared:
        return prepare(records, options, dtype, is_complex, np.dtype(float) if xp is np else dtype)

    def outliers(fit: Fit) -> Any:
        like = fit._source.data
        with setting(xp, like.dtype):
            whole = prepared(like.dtype, like.is_complex)
            data, noise = on_host((whole.data, fit.noise))
            noise = data.noise + (noise if options.learn_noise else 0)
            if data.spacing is None:
                variance = on_host(fit.kernel.variance).reshape(data.channels, -1).diagonal().real
                noise = noise + _FLOOR * variance
            return find_outliers(fit.kernel, dataclasses.replace(data, noise=noise), whole.terms)

    def refit(state: tuple[Any, ...]) -> tuple[Any, ...]:
        fit = fit_once(records._replace(excluded=state[1]))
        found = outliers(fit)
        return fit, found, (found != state[1]).any(), state[3] + 1

    with setting(xp, records.data.dtype):
        first = prepared(records.data.dtype, records.data.is_complex)
        suspects = xp.asarray(find_suspects(first.data, first.terms))
    blank = placeholder(xp, lambda: fit_once(records._replace(excluded=jnp.asarray(suspects))))
    start = blank, suspects, xp.asarray(True), xp.asarray(0)
    return while_loop(xp, lambda state: state[2] & (state[3] < _MOST_FITS), refit, start)[0]
