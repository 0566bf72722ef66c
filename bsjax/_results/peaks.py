"""The peaks of a spectrum, as a fit reports them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float


class Peaks(NamedTuple):
    """The lines and clear resonances of a spectrum, the largest variance first.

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
        probability: That each frequency is right, against its rivals and against no peak at all.
            NaN if the fit was saved without it.
        rival: The likeliest other frequency, which the times confuse with this one. NaN if none.
    """

    frequency: Float[Array, "q ..."]
    width: Float[Array, "q ..."]
    variance: Float[Array, "q ..."]
    log_evidence: Float[Array, "q"]
    ran_out: Bool[Array, ""]
    probability: Float[Array, "q"]
    rival: Float[Array, "q ..."]

    @property
    def count(self) -> Any:  # type: ignore[override]
        """The number of rows in use, or for a batch of fits one for each. Not under a trace."""
        variance = np.asarray(self.variance)
        rows = np.ndim(self.log_evidence)
        counts = (variance > 0).any(tuple(range(rows, variance.ndim))).sum(-1)
        return counts if counts.ndim else int(counts)
