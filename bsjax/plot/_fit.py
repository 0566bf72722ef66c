"""The choice of a figure to suit a fit."""

from typing import TYPE_CHECKING

import numpy as np

from bsjax._fitting.result import Fit
from bsjax.plot._canvas import keep_text_plain, pyplot
from bsjax.plot._fields import draw_field
from bsjax.plot._series import draw_channels, draw_series

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_fit(fit: Fit) -> "Figure":
    """Draw a fit against its data, as `fit.plot()` does. The figure is returned, not shown.

    A series gets its spectrum and autocovariance. Channels add coherence, phase and
    cross-covariance: of every pair for up to three, and of each with the first for more. Up to
    four channels have pointwise 95% bands. A field gets maps of its spectrum, its autocovariance
    and the difference from the separable surrogate: for the first four channels, and past two
    dimensions on slices through the origin.

    Args:
        fit: What `bsjax.fit` returned.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be the result of bsjax.fit, not {type(fit).__name__}.")
    data, plt = fit._single().data, pyplot()
    if not np.isfinite(np.asarray(fit.log_likelihood)):
        raise ValueError(
            "fit failed, so there is nothing to draw. Fit outside jit and vmap to see the cause."
        )
    draw = draw_field if data.ndim > 1 else draw_channels if data.channels > 1 else draw_series
    figure = plt.figure(layout="constrained")
    try:
        draw(figure, fit)
    except BaseException:
        plt.close(figure)  # or pyplot would show half a figure later
        raise
    keep_text_plain(figure)
    return figure
