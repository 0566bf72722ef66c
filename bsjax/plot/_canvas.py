"""Importing matplotlib on demand, and the labels, titles and legends of a figure."""

import math
from typing import Any

from bsjax._data.containers import Labels, printable
from bsjax._data.durations import singular
from bsjax.plot._model import FitView

_LONGEST_NAME = 40  # characters; a longer name would crowd a panel, so its middle is cut


def pyplot() -> Any:
    """Import and return `matplotlib.pyplot`, or raise an error that says how to install it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which comes with bsjax's extra `plot`: "
            "pip install 'bsjax[plot]', or pip install matplotlib.",
            name="matplotlib",
        ) from error
    return plt


def _short(name: str) -> str:
    """Return `name` as printable text, with its middle cut out if it is too long for a label."""
    text = printable(name)
    half = _LONGEST_NAME // 2
    return text if len(text) <= _LONGEST_NAME else f"{text[:half]}…{text[-half:]}"


def channel_name(labels: Labels, channel: int) -> str:
    """Return a channel's name for a label. An unnamed one is "channel k", or "" if it is alone."""
    unnamed = f"channel {channel}" if len(labels.channels) > 1 else ""
    return _short(labels.channels[channel] or unnamed)


def _axis_label(fit: FitView, axis: int, quantity: str, unit: str) -> str:
    unnamed = "time" if fit.data.stations and not axis else f"axis {axis}"
    name = fit.labels.axes[axis] or (unnamed if len(fit.labels.axes) > 1 else "")
    return f"{_short(name)} {quantity} ({unit})".lstrip()


def frequency_label(fit: FitView, axis: int = 0) -> str:
    """Return the label of a frequency axis, such as "time frequency (cycles per day)"."""
    unit = singular(_short(fit.units[axis] or "unit"))
    return _axis_label(fit, axis, "frequency", f"cycles per {unit}")


def lag_label(fit: FitView, axis: int = 0) -> str:
    """Return the label of a lag axis, such as "time lag (days)"."""
    return _axis_label(fit, axis, "lag", _short(fit.units[axis] or "units"))


def set_log_scale(set_scale: Any, lowest: float, is_signed: bool) -> None:
    """Make an axis logarithmic by calling `set_scale`, an Axes' `set_xscale` or `set_yscale`.

    If `is_signed`, the axis shows both signs, and is linear within about `lowest` of zero.
    """
    if is_signed:
        set_scale("symlog", linthresh=10 ** math.ceil(math.log10(lowest)))
    else:
        set_scale("log")


def add_legend(owner: Any, entries: list[tuple[Any, str]], **options: Any) -> Any:
    """Add a legend of (artist, text) pairs to `owner`, an Axes or a Figure, and return it."""
    handles = [handle for handle, _ in entries]
    legend = owner.legend(handles, ["-"] * len(entries), fontsize="small", **options)
    # Set the texts afterwards, since matplotlib drops a label that starts with an underscore.
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label, parse_math=False, usetex=False)
    return legend


def keep_text_plain(axes: list[Any]) -> None:
    """Stop matplotlib from reading the names in titles and labels as TeX."""
    for ax in axes:
        for text in (ax.title, ax.xaxis.label, ax.yaxis.label):
            text.set(parse_math=False, usetex=False)


def set_title(ax: Any, text: str) -> None:
    """Give `ax` a centred title, whatever position matplotlib's style sets for titles.

    It must be centred, since `keep_text_plain` turns off TeX parsing only for that position.
    """
    ax.set_title(text, loc="center", fontsize="medium")
