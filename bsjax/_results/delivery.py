"""Handing over results that were found in float64: with y's labels, or rounded with a warning."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Inexact

from bsjax._arguments import flag
from bsjax._linalg.arrays import Either, concrete, is_concrete
from bsjax._linalg.compiling import is_staging
from bsjax._linalg.portable import on_host

# Rounding may move a result by this share of its standard error. Where that is zero, as at an
# observation, it counts as the second share of the process's own deviation.
_TOLERATED_SHARE = 0.1
_LEAST_ERROR = 0.01


def check_labelled(labelled: Any, *inputs: Any) -> None:
    """Raise unless this is a flag, and one that these inputs allow."""
    if flag("labelled", labelled) and (is_staging() or not is_concrete(inputs)):
        raise ValueError(
            "labelled=True gives results on the host, so it cannot run under jit, vmap or grad. "
            "Call it outside them, or leave it out."
        )


def in_float64(values: Any) -> Any:
    """Concrete arrays, or a list of them, as NumPy arrays of their own."""
    return jax.tree.map(np.array, on_host(values, np.float64))


class Magnitudes(NamedTuple):
    """What decides whether results survive being rounded."""

    precision: np.dtype
    level: Inexact[Either, "... M"]  # the mean's part in them, by which traced ones are judged
    residuals: Inexact[Either, "... M"]  # values that show the size of the rest; zero if missing

    def warn_unless_held(
        self, means: Inexact[Either, "... M"], variances: Float[Either, "... M"] | float, depth: int
    ) -> None:
        """For results with these variances. `depth` is the caller's own `stacklevel`."""
        if self.precision == np.float64 or not is_concrete(self.level, self.residuals):
            return
        known = concrete(means)
        if known is None:
            errors = np.spacing(abs(np.asarray(self.level)).astype(self.precision)) / 2
        else:
            errors = abs(known - on_host(known, self.precision))
        sizes = abs(np.asarray(self.residuals)).astype(float)
        sizes = sizes.reshape(-1, sizes.shape[-1])
        least = _LEAST_ERROR**2 * (sizes**2).sum(0) / np.maximum(np.count_nonzero(sizes, 0), 1)
        own = np.maximum(variances, least) if is_concrete(means, variances) else least
        is_lost = (errors > _TOLERATED_SHARE * np.sqrt(own)) & (own > 0)
        if is_lost.any():
            warnings.warn(
                f"{self.precision} cannot hold these results: their level is so far above their "
                f"variation that rounding moves them by up to {errors[is_lost].max():.2g}. Pass "
                "labelled=True, outside jit and vmap, to get them in float64; or take the level "
                "from y before the fit.",
                RuntimeWarning,
                stacklevel=depth + 1,
            )


def warn_if_rounded(given: Any, means: Inexact[Either, "t M"], variances: Any, depth: int) -> None:
    """Warn if the precision of the results cannot hold what a conditional predicted or drew."""
    # The data say nothing of a derivative's size.
    is_own = not given.quantity.is_process and is_concrete(means, given.level)
    if given.quantity.is_process or is_own:
        residuals = means - given.level if is_own else given.data.values
        Magnitudes(given.data.precision, given.level, residuals).warn_unless_held(
            means, variances, depth + 1
        )
