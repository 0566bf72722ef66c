"""The peaks of a spectrum, as a fit reports them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float


class Peaks(NamedTuple):
    """The peaks of a spectrum, the largest variance first.

    A fit under `jit` or `vmap` has a fixed number of rows. Those that it did not need come last,
    and hold zeros.

    Attributes:
        frequency: In cycles per unit: of shape (q,), or (q, D) for a field's plane waves.
        width: Each peak's standard deviation in frequency, of the same shape.
        variance: What each adds to the variance: of shape (q,), or (q, M) with channels.
        log_evidence: The log Bayes factor against the model without each, after paying for the
            search. For a peak that is not in doubt, it is as found when that peak was added.
            Peaks that were added together share their gain.
        ran_out: Whether there was no room for a further peak that the data asked for.
    """

    frequency: Float[Array, "q ..."]
    width: Float[Array, "q ..."]
    variance: Float[Array, "q ..."]
    log_evidence: Float[Array, "q"]
    ran_out: Bool[Array, ""]

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of rows in use. Not under a trace."""
        variance = np.asarray(self.variance)
        return int((variance > 0).any(tuple(range(1, variance.ndim))).sum())
