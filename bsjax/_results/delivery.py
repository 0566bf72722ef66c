"""Handing over results that were found in float64: with y's labels, or rounded with a warning."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Inexact

from bsjax._arguments import flag
from bsjax._data.observations import Observations
from bsjax._linalg.arrays import Either, concrete, is_concrete
from bsjax._linalg.compiling import is_staging
from bsjax._linalg.portable import on_host
from bsjax._process.held_out import arranged_as_y, as_given
from bsjax._process.targets import Prediction, Targets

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


class _Magnitudes(NamedTuple):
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


def warn_if_rounded(
    data: Observations, targets: Targets, means: Inexact[Either, "t M"], variances: Any, depth: int
) -> None:
    """Warn if the precision of the results cannot hold what was predicted or drawn at targets."""
    # The data say nothing of a derivative's size.
    is_process = targets.quantity.is_process
    if is_process or is_concrete(means, targets.level):
        residuals = data.values if is_process else means - targets.level
        magnitudes = _Magnitudes(data.precision, targets.level, residuals)
        magnitudes.warn_unless_held(means, variances, depth + 1)


def deliver_held_out(
    data: Observations, held_out: Prediction, labelled: bool, depth: int
) -> Prediction:
    """A prediction of each value, arranged as y was: with its labels, or rounded."""
    frame = data.frame
    if labelled:
        exact = in_float64(arranged_as_y(data, held_out))
        return Prediction._make(map(frame.wrapping.like_y, exact)) if frame.wrapping else exact
    _Magnitudes(data.precision, frame.mean.level, data.values).warn_unless_held(
        *held_out, depth + 1
    )
    return as_given(data, held_out)
