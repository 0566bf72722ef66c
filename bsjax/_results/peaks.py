"""The peaks of a spectrum, as a fit reports them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from bsjax._kernels.kernel import Kernel
from bsjax._kernels.peaks import PeakKernel
from bsjax._linalg.arrays import diagonal, namespace
from bsjax._linalg.portable import on_device, on_host


class Peaks(NamedTuple):
    """The sharp lines and clear resonances of a fitted spectrum, the largest variance first.

    A fit under `jit` or `vmap` has a fixed number of rows. Unused rows come last, and hold zeros.

    Attributes:
        frequency: In cycles per unit, of shape (q,), or (q, D) for a field's plane waves.
        width: Each peak's standard deviation in frequency, of the same shape.
        variance: The variance that each peak adds, of shape (q,), or (q, M) with channels.
        log_evidence: The log Bayes factor for each peak against the model without it, allowing for
            the number of frequencies searched. A clear peak keeps the value from when the search
            added it, and peaks that were added together share their joint value. NaN for a
            user-supplied kernel.
        ran_out: Whether the search reached its maximum number of peaks while the data showed more.
        probability: The probability that each frequency is right, against its aliases and against
            no peak at all. NaN for a user-supplied kernel, or if the fit was saved without it.
        rival: The likeliest other frequency that the sampling times could confuse with each peak's,
            or NaN if there is none.

    Example:
        >>> noise = np.random.default_rng(0).normal(0, 0.3, 100)
        >>> peaks = bsjax.fit(np.sin(2 * np.pi * np.arange(100) / 8) + noise).peaks
        >>> peaks.count, round(float(1 / peaks.frequency[0]))
        (1, 8)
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
        """The number of peaks, or an array of them for a batch of fits. Raises if traced."""
        variance = np.asarray(self.variance)
        rows = np.ndim(self.log_evidence)
        counts = (variance > 0).any(tuple(range(rows, variance.ndim))).sum(-1)
        return counts if counts.ndim else int(counts)


def peaks_in(kernel: Kernel) -> Peaks:
    """Return a `Peaks` that lists the peaks of every `PeakKernel` among a given kernel's parts."""
    axes = (kernel.ndim,) * (kernel.ndim > 1)
    channels = (kernel.channels,) if kernel.channels else ()
    rows: list[Any] = [(np.zeros((0, *axes)), np.zeros((0, *axes)), np.zeros((0, *channels)))]
    for part in kernel.parts:
        if isinstance(part, PeakKernel):
            frequency, width, matrices = on_host((part.frequency, part.width, part.coefficients))
            frequency = abs(frequency) if kernel.real and not axes else frequency
            rows.append((frequency, width, diagonal(matrices) if channels else matrices))
    xp = namespace(rows)
    frequency, width, variance = (xp.concatenate(column) for column in zip(*rows, strict=True))
    order = xp.argsort(-(variance.sum(1) if channels else variance))
    unknown = np.full(len(order), np.nan)
    columns = frequency[order], width[order], variance[order]
    peaks = Peaks._make([*columns, unknown, np.False_, unknown, np.nan * frequency])
    return on_device(peaks, kernel._precision())
