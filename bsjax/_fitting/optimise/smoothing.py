"""The roughness penalty on a given kernel, and the choice of its weight by the evidence.

It is (λ / 2) zᵀPz, where z are the log-coefficients and P sums squared differences between
neighbours. Take the log-likelihood as bᵀz − zᵀFz / 2, and a basis in which P is diag(p) and F is
diag(f). Up to a constant, the log-evidence is then ½ Σ [b² / (f + λp) + log (λp / (f + λp))].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bsjax._arrays import matmul
from bsjax._linalg.lapack import eigh, inverse_factor
from bsjax._splines.basis import Basis

# Candidate weights, from steps of about seven in the logarithm to no visible step at all.
LOG_WEIGHTS = np.log(np.geomspace(0.02, 1e7, 80))
# The prior on log λ is proportional to λ to this power. Without it, data that show no departure
# from the reference would be read as proof that there is none.
WEIGHT_POWER = -0.5


def roughness(basis: Basis) -> np.ndarray:
    """P, such that zᵀPz is the sum of squared differences between neighbours."""
    indices = basis.knot_indices()
    if basis.local is None:
        links = sum(np.abs(own[:, :1] - own[:, 0]) for own in indices) == 1
    else:
        # Local functions are neighbours if their supports meet. Each gets about 2D links' weight.
        meets = np.all(
            [(own[:, :1] <= own[:, -1]) & (own[:, -1:] >= own[:, 0]) for own in indices], 0
        )
        counts = meets.sum(1)
        links = meets * 2 * len(indices) / np.sqrt(np.outer(counts, counts))
    links = np.asarray(links, float)
    return np.diag(links.sum(1)) - links


def likeliest_weight(
    form: Float[Array, "m m"],
    fisher: Float[Array, "m m"],
    block: Float[Array, "m c"],
    slope: Float[Array, "m c"],
) -> Float[Array, ""]:
    """The posterior mean of λ on a log scale, for the columns `block` with this slope."""
    shift = matmul(fisher, block - block.mean(0, keepdims=True)) + slope  # the level is free
    # One change of basis makes both forms diagonal: unit · P = diag(ν), F + unit · P = I.
    unit, eps = jnp.trace(fisher) / jnp.trace(form), jnp.finfo(fisher.dtype).eps
    whitener = inverse_factor(fisher + unit * form)
    shares, vectors = eigh(unit * matmul(matmul(whitener, form), whitener.T))
    scores = (matmul(vectors.T, matmul(whitener, shift)) ** 2).sum(1)
    shares = jnp.clip(shares[1:], eps, 1)  # the first direction is the level
    candidates = LOG_WEIGHTS.astype(shares.dtype)
    prior = jnp.outer(jnp.exp(candidates) / unit, shares)
    total = prior + (1 - shares)[None]
    evidence = (scores[None, 1:] / total + block.shape[1] * jnp.log(prior / total)).sum(1) / 2
    # Past this weight the penalty's rounding error would drown the data's curvature.
    is_resolved = (jnp.exp(candidates) * eps < 1e-4 * unit) | (candidates == candidates[0])
    posterior = jax.nn.softmax(evidence + WEIGHT_POWER * candidates, where=is_resolved)
    return jnp.exp(matmul(posterior, candidates))


class Penalty(NamedTuple):
    """λ, and λP."""

    weight: Float[Array, ""]
    precision: Float[Array, "m m"]

    def at(self, block: Float[Array, "m c"]) -> Float[Array, ""]:
        """The negative log prior."""
        offset = block - block.mean(0, keepdims=True)  # spares the product a cancellation
        return (offset * matmul(self.precision, offset)).sum() / 2
