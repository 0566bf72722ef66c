"""The variogram of data at points in space, beside the fit's."""

from typing import Any

import numpy as np
from jaxtyping import Float

from bsjax._data.variogram import PairsByLag, even_edges, pairs_at_points
from bsjax.plot._canvas import add_legend, set_title
from bsjax.plot._model import FitView, evaluate

_BINS = 15
_SHOWN_PAIRS = 2**17
_SECTOR = 22.5  # in degrees, on each side of a direction


def _draw(ax: Any, found: PairsByLag, expected: PairsByLag, edges: np.ndarray, title: str) -> None:
    dots = ax.plot(*found.binned(edges)[:2], "o", color="0.45")[0]
    curve = ax.plot(*expected.binned(edges)[:2], ".-", color="tab:blue")[0]
    add_legend(ax, [(dots, "empirical"), (curve, "fit, with noise")])
    ax.set(xlabel="distance", ylabel="semivariance", xlim=(0, None), ylim=(0, None))
    set_title(ax, title)


def _extreme_directions(fit: FitView, step: float) -> Float[np.ndarray, "2 D"]:
    """Where the ACF falls most slowly and most quickly, from its curvature over this distance."""
    steps = step * np.eye(fit.data.ndim)
    sums, differences = (
        evaluate(fit, fit.kernel.acf, steps[:, None] + sign * steps)[..., 0, 0].real
        for sign in (1, -1)
    )
    return np.linalg.eigh(differences - sums)[1].T[[0, -1]]


def draw_variograms(row: Any, fit: FitView) -> None:
    """Of the first channel: in all directions, and in those where the fit is longest and shortest.

    The fit's is averaged over the same pairs as the data's.
    """
    data = fit.data.on_host(np.float64)
    edges = even_edges(data, _BINS)
    found = pairs_at_points(data, edges[-1], _SHOWN_PAIRS)
    acf = evaluate(fit, fit.kernel.acf, np.insert(found.lags, 0, 0, 0))[:, 0, 0].real
    _, observed, noise = data.rows()
    expected = found._replace(halved_squares=acf[0] - acf[1:] + noise[observed[:, 0], 0].mean())
    _draw(row[0], found, expected, edges, "Variogram")

    for ax, vector in zip(row[1:], _extreme_directions(fit, edges[1]), strict=True):
        vector = vector * (-1 if vector[0] < 0 else 1)
        title = f"Variogram along ({', '.join(f'{own:.2f}' for own in vector)})"
        _draw(ax, found.along(vector, _SECTOR), expected.along(vector, _SECTOR), edges, title)
