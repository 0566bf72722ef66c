"""The split of a fitted kernel into its spectral peaks and its smooth background."""

from typing import NamedTuple

from bsjax._kernels.kernel import Kernel


class Components(NamedTuple):
    """A fit's smooth background and its spectral peaks, as two kernels that sum to `fit.kernel`.

    Pass either as the `component` of a prediction, to predict that part alone.

    Attributes:
        background: Everything that is not a peak.
        peaks: A `PeakKernel`, which may hold no peaks. If a given kernel had several, their sum.

    Example:
        >>> y = np.sin(np.arange(100.0)) + np.random.default_rng(0).normal(0, 0.3, 100)
        >>> background, peaks = bsjax.fit(y).components
        >>> round(float(peaks.variance), 1)
        0.5
    """

    background: Kernel
    peaks: Kernel
