"""Panels that compare the variogram of scattered data with the fitted one."""

from typing import Any

import numpy as np
from jaxtyping import Float

from bsjax._data.variogram import PairsByLag, even_edges, pairs_at_points
from bsjax.plot._canvas import add_legend, set_title
from bsjax.plot._model import FitView, evaluate

_BINS = 15  # as `variogram` has by default; more bins would each hold fewer pairs
_SHOWN_PAIRS = 2**17  # the fitted ACF is evaluated for every pair, so this bounds the time
_SECTOR = 22.5  # degrees on each side of a direction, as `variogram` has by default


def _draw(
    ax: Any, empirical: PairsByLag, expected: PairsByLag, edges: np.ndarray, title: str
) -> None:
    """Draw the empirical and the expected variogram, each averaged in the bins between `edges`."""
    dots = ax.plot(*empirical.binned(edges)[:2], "o", color="0.45")[0]
    curve = ax.plot(*expected.binned(edges)[:2], ".-", color="tab:blue")[0]
    add_legend(ax, [(dots, "empirical"), (curve, "fit, with noise")])
    ax.set(xlabel="distance", ylabel="semivariance", xlim=(0, None), ylim=(0, None))
    set_title(ax, title)


def _extreme_directions(fit: FitView, step: float) -> Float[np.ndarray, "2 D"]:
    """Return the unit vectors along which the fitted ACF falls most slowly and most quickly.

    They come from the ACF's curvature at zero, measured over the distance `step`.
    """
    steps = step * np.eye(fit.data.ndim)
    sums, differences = (
        evaluate(fit, fit.acf, steps[:, None] + sign * steps)[..., 0, 0].real for sign in (1, -1)
    )
    return np.linalg.eigh(differences - sums)[1].T[[0, -1]]


def draw_variograms(row: Any, fit: FitView) -> None:
    """Draw three empirical variograms of the first channel, with the fit's, in a `row` of axes.

    One is over all directions, and two are along the directions in which the fitted ACF falls most
    slowly and most quickly. The fit's variogram includes the noise, and is averaged over the same
    pairs of points as the data's.
    """
    data = fit.data.on_host(np.float64)
    edges = even_edges(data, _BINS)
    empirical = pairs_at_points(data, edges[-1], _SHOWN_PAIRS)
    acf = evaluate(fit, fit.acf, np.insert(empirical.lags, 0, 0, 0))[:, 0, 0].real
    _, observed, noise = data.rows()
    expected = empirical._replace(halved_squares=acf[0] - acf[1:] + noise[observed[:, 0], 0].mean())
    _draw(row[0], empirical, expected, edges, "Variogram")

    for ax, vector in zip(row[1:], _extreme_directions(fit, edges[1]), strict=True):
        vector = vector * (-1 if vector[0] < 0 else 1)
        title = f"Variogram along ({', '.join(f'{entry:.2f}' for entry in vector)})"
        _draw(ax, empirical.along(vector, _SECTOR), expected.along(vector, _SECTOR), edges, title)
