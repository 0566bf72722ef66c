"""What each station's mean has over the mean that all of them share."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from bsjax._linalg.algebra import inverse
from bsjax._linalg.arrays import Either, MaybeNone, adjoint, diagonal, namespace

OWN_SHARE = 0.1  # of a site's variance over that which all share, for the first estimate


class SiteMeans(NamedTuple):
    """The offsets b. Until a kernel has been fitted, nothing is known of their spread."""

    offsets: Inexact[Either, "S"]
    covariance: Inexact[Either, "p+S p+S"] | MaybeNone = None  # of the errors in β and b
    # b is a random field, with a part that has the kernel's correlation in space and a white one.
    variances: Float[Either, "2"] | MaybeNone = None


def first_estimate(
    values: Inexact[Either, "T S"], weights: Float[Either, "T S"], terms: Inexact[Either, "T S p"]
) -> tuple[Inexact[Either, "p"], Inexact[Either, "S"]]:
    """β and b, as if the sites shared one white series and had `OWN_SHARE` / weights of their own.

    Sample means would differ by the weather at the times that each site missed.
    """
    xp = namespace(values, weights, terms)
    size = terms.shape[-1]
    shares = weights / (weights.sum(1, keepdims=True) + OWN_SHARE)
    columns = xp.where(weights[..., None] > 0, xp.concatenate([terms, values[..., None]], -1), 0)
    weighted = weights[..., None] * columns
    solved = weighted - shares[..., None] * weighted.sum(1, keepdims=True)
    by_term = adjoint(columns.reshape(-1, size + 1)[:, :size]) @ solved.reshape(-1, size + 1)
    by_site = solved.sum(0)
    own = xp.diag(weights.sum(0)) - shares.T @ weights
    # What either could explain, such as the constant, goes to β.
    own = own + xp.diag(diagonal(own) * np.finfo(columns.dtype).eps ** 0.5)
    own = own + xp.diag(weights.sum(0) == 0)  # a site without values keeps the offset zero
    matrix = xp.block([[by_term[:, :size], adjoint(by_site[:, :size])], [by_site[:, :size], own]])
    both = inverse(matrix) @ xp.concatenate([by_term[:, size], by_site[:, size]])
    return both[:size], both[size:]
