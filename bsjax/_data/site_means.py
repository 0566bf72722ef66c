"""Each station's offset from the mean that all stations share."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from bsjax._linalg.algebra import inverse
from bsjax._linalg.arrays import Either, MaybeNone, adjoint, diagonal, namespace

# The first estimate assumes that a site's independent variance is this fraction of the variance
# that all sites share. It is small because the stations of a network are usually well correlated.
SITE_VARIANCE_SHARE = 0.1


class SiteMeans(NamedTuple):
    """Each station's constant offset from the mean that all stations share.

    Once a kernel is fitted, it also holds the offsets' error covariance and their prior variances.
    """

    offsets: Inexact[Either, "S"]
    # The joint error covariance of the shared mean's p coefficients and the S offsets.
    covariance: Inexact[Either, "p+S p+S"] | MaybeNone = None
    # The offsets are a random field. These are the variances of its two parts: one with the
    # kernel's correlation in space, and one that is independent between sites.
    variances: Float[Either, "2"] | MaybeNone = None


def rough_site_means(
    values: Inexact[Either, "T S"], weights: Float[Either, "T S"], terms: Inexact[Either, "T S p"]
) -> tuple[Inexact[Either, "p"], Inexact[Either, "S"]]:
    """Estimate the regression mean that stations share, and each one's offset, without a kernel.

    Returns the coefficients of the design matrix `terms`, and the offsets. `values` and `weights`
    have shape (times, sites). This is generalised least squares, as if all sites shared one white
    series of unit variance and each value had independent noise of variance `SITE_VARIANCE_SHARE /
    weights`. Plain sample means would be biased where sites miss different times.
    """
    xp = namespace(values, weights, terms)
    term_count = terms.shape[-1]
    shares = weights / (weights.sum(1, keepdims=True) + SITE_VARIANCE_SHARE)
    columns = xp.where(weights[..., None] > 0, xp.concatenate([terms, values[..., None]], -1), 0)
    weighted = weights[..., None] * columns
    solved = weighted - shares[..., None] * weighted.sum(1, keepdims=True)
    by_term = adjoint(columns.reshape(-1, term_count + 1)[:, :term_count]) @ solved.reshape(
        -1, term_count + 1
    )
    by_site = solved.sum(0)
    site_block = xp.diag(weights.sum(0)) - shares.T @ weights
    # A slight ridge on the offsets leaves what both could explain, such as a constant, to `terms`.
    site_block = site_block + xp.diag(diagonal(site_block) * np.finfo(columns.dtype).eps ** 0.5)
    site_block = site_block + xp.diag(
        weights.sum(0) == 0
    )  # a site without values keeps the offset zero
    matrix = xp.block(
        [
            [by_term[:, :term_count], adjoint(by_site[:, :term_count])],
            [by_site[:, :term_count], site_block],
        ]
    )
    solution = inverse(matrix) @ xp.concatenate([by_term[:, term_count], by_site[:, term_count]])
    return solution[:term_count], solution[term_count:]
