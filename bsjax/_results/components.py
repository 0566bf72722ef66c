"""A fitted kernel as its background and its peaks."""

from typing import NamedTuple

from bsjax._kernels.kernel import Kernel


class Components(NamedTuple):
    """Two kernels whose sum is a fit's. Either can be the `component` of a prediction.

    Attributes:
        background: All that is not a peak.
        peaks: A `PeakKernel`, which may hold none; or their sum, if a given kernel had several.
    """

    background: Kernel
    peaks: Kernel
