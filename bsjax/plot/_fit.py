"""The choice of a figure to suit a fit."""

from typing import TYPE_CHECKING

from bsjax.plot._canvas import keep_text_plain, pyplot
from bsjax.plot._fields import draw_field
from bsjax.plot._model import FitView
from bsjax.plot._series import draw_channels, draw_series

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_fit(fit: FitView) -> "Figure":
    """The figure that `fit.plot()` returns."""
    data = fit.data
    plt = pyplot()
    draw = draw_field if data.ndim > 1 else draw_channels if data.channels > 1 else draw_series
    figure = plt.figure(layout="constrained")
    try:
        draw(figure, fit)
    except BaseException:
        plt.close(figure)  # or pyplot would show half a figure later
        raise
    keep_text_plain(figure)
    return figure
