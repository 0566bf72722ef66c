"""The Fisher information of the Whittle likelihood, approximated by a sum over frequency bins."""

import math

import numpy as np
from jaxtyping import Float, Inexact, Int

from bsjax._likelihoods.interface import Directions
from bsjax._likelihoods.lags import Tables, row_products
from bsjax._likelihoods.whittle.expected import folded
from bsjax._linalg.algebra import real_gram
from bsjax._linalg.arrays import Either, adjoint, diagonal, namespace

# The sum has at most this many bins on one axis, and in all for one channel. More bins would follow
# the spectrum more closely, at a cost in proportion.
_MOST_BINS_ON_AXIS = 2**11
_MOST_INFORMATION_BINS = 2**14


def _bins(gains: Float[Either, "n m"], most: int) -> tuple[Int[Either, "b"], Int[Either, "b"]]:
    """Group consecutive frequencies into at most `most` bins, to shorten a sum over frequencies.

    `gains` holds each basis function's expected periodogram, and bins are narrow where those change
    fast. Return each bin's middle index and its length.
    """
    xp = namespace(gains)
    count = len(gains)
    if count <= most:
        return np.arange(count), np.ones(count, int)
    roots = xp.sqrt(abs(gains) / abs(gains).max(0))
    changes = abs(roots - xp.roll(roots, 1, 0)).max(1)
    measure = xp.cumsum(changes + changes[::-1] + changes.mean())
    edges = xp.searchsorted(measure, measure[-1] * np.arange(1, most) / most)
    edges = xp.concatenate([np.array([0]), edges, np.array([count])])
    return (edges[:-1] + edges[1:]) // 2, xp.diff(edges)


def _bin_counts(shape: tuple[int, ...], channels: int) -> list[int]:
    """Choose how many frequency bins each axis gets, in the sum for Whittle's information matrix.

    The total number of bins is capped, and lower for more channels. It is shared evenly between the
    axes, and what a short axis cannot use goes to the longer ones.
    """
    counts = list(shape)
    left = _MOST_INFORMATION_BINS / channels**1.5
    for done, axis in enumerate(np.argsort(counts)):
        share = round(left ** (1 / (len(shape) - done)))
        counts[axis] = min(counts[axis], _MOST_BINS_ON_AXIS, share)
        left /= counts[axis]
    return counts


def _gains(tables: Tables, lag_weights: Float[Either, "*lags M M"]) -> list[Float[Either, "_n _m"]]:
    """Return for each axis the expected periodogram of each column of that axis's table.

    A column of `tables` is an ACF along one axis. The taper's autocorrelation, `lag_weights`, is
    treated as a product over the axes.
    """
    xp = namespace(tables, lag_weights)
    zero = [0, *(count // 2 for count in lag_weights.shape[1:-2])]
    gains = []
    for axis, table in enumerate(tables):
        along = diagonal(lag_weights[*zero[:axis], :, *zero[axis + 1 :]]).mean(-1)
        weighted = table * along[:, None]
        gains.append(2 * xp.fft.fft(folded(weighted, 0) if axis else weighted, axis=0).real)
    return gains


def binned_information(
    directions: Directions,
    white: Inexact[Either, "*F M M"],
    weights: Float[Either, "*F"],
    lag_weights: Float[Either, "*lags M M"],
    is_real: bool,
) -> Float[Either, "J J"]:
    """Approximate Whittle's information matrix Σ weights · tr (f⁻¹ dfᵢ f⁻¹ dfⱼ) by frequency bins.

    f is the expected periodogram, with whiteᴴ white = f⁻¹, and dfᵢ is its change along the i-th of
    the `directions`. `lag_weights` is the taper's autocorrelation. The sum is over frequencies of
    both signs, but for a real process `white` and `weights` cover only the non-negative half of the
    last axis.
    """
    xp = namespace(white)
    size = white.shape[-1]
    gains = _gains(directions.tables, lag_weights)
    shape = tuple(map(len, gains))
    middles, sizes = zip(*map(_bins, gains, _bin_counts(shape, size)), strict=True)
    grids = xp.meshgrid(*map(xp.asarray, middles), indexing="ij")
    is_mirrored = is_real & (2 * grids[-1] > shape[-1])
    bin_index = tuple(xp.where(is_mirrored, -k % n, k) for k, n in zip(grids, shape, strict=True))
    weights = xp.asarray(weights)[bin_index].ravel() * row_products(list(sizes))
    white = xp.where(is_mirrored[..., None, None], white[bin_index].conj(), white[bin_index])
    white = white.reshape(-1, size, size)

    columns = tuple(gain.shape[1] for gain in gains)
    is_white = directions.functions == math.prod(columns)
    index = np.unravel_index(np.where(is_white, 0, directions.functions), columns)

    def functions(sign: int) -> Float[Either, "J bins"]:
        """Return each covariance change's expected periodogram, at `sign` × each bin's frequency.

        A change is a scalar function of the lag times a matrix over the channels, and only the
        scalar function is taken here. It is a product over the axes, and only the products in use
        are formed, since all combinations would be far more.
        """
        axes = zip(gains, middles, index, strict=True)
        parts = [xp.asarray(gain)[sign * middle].T[chosen] for gain, middle, chosen in axes]
        return row_products([xp.where(is_white[:, None], 1, part) for part in parts])

    if size == 1:  # df / f, in real arithmetic
        changes = (functions(1) + functions(-1)) / 2 if is_real else functions(1)
        ratios = changes * (xp.sqrt(weights) * abs(white[:, 0, 0]) ** 2)
        scales = directions.matrices[:, 0].real
        return scales * real_gram(ratios.T) * scales.T
    # For random phases ξ, the mean of ‖white · df · whiteᴴ ξ‖² is tr (f⁻¹df)².
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((len(white), size, 1)))
    probes = (adjoint(white) @ phases)[..., 0].T

    def perturbed(sign: int, probes: Either) -> Either:
        return functions(sign)[:, None] * (directions.matrices @ probes)

    changes = perturbed(1, probes)
    if is_real:
        changes = (changes + perturbed(-1, probes.conj()).conj()) / 2
    features = (xp.sqrt(weights)[:, None, None] * white) @ changes.T
    return real_gram(features.reshape(-1, len(changes)))
