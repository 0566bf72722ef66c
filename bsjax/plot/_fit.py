"""Choosing and drawing the figure that suits a fit."""

from typing import TYPE_CHECKING, Any

from bsjax._arguments import flag
from bsjax.plot._canvas import keep_text_plain
from bsjax.plot._fields import draw_field
from bsjax.plot._model import FitView
from bsjax.plot._panels import Panels
from bsjax.plot._series import draw_channels, draw_series
from bsjax.plot._units import in_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_fit(fit: FitView, axes: Any, log_frequency: bool | None, unit: Any) -> "Figure":
    """Draw the figure of a series, of channels or of a field, and return it for `Fit.plot`."""
    if log_frequency is not None:
        log_frequency = flag("log_frequency", log_frequency)
    fit = in_unit(fit, unit)._replace(log_frequency=log_frequency)
    data = fit.data
    draw = draw_field if data.ndim > 1 else draw_channels if data.channels > 1 else draw_series
    with Panels(axes) as panels:
        draw(panels, fit)
    keep_text_plain(panels.axes)
    return panels.figure
