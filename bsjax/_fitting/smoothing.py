"""Roughness penalties, and the choice among them and of their weight by the evidence.

A penalty is (λ / 2) zᵀPz, where z are log-coefficients relative to a reference. With P from
`roughness` it sums squared differences between neighbours, and as a prior makes z a random
walk. With P² it sums squared second differences.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bsjax._arrays import matmul
from bsjax._linalg.lapack import eigh, inverse_factor
from bsjax._splines.basis import Basis

# Candidate weights, from steps of about seven in the logarithm to no visible step at all.
_LOG_WEIGHTS = np.log(np.geomspace(0.02, 1e7, 80))
# The prior on log λ is proportional to λ to this power. Without it, data that show no departure
# from the reference would be read as proof that there is none.
_WEIGHT_POWER = -0.5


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


class Prior(NamedTuple):
    """z = mean + a walk of precision λP + freedom · β, with standard normal β."""

    roughness: Float[Array | np.ndarray, "m m"]
    # Directions in which the reference was itself estimated, and so must not bind the fit.
    freedom: Float[Array, "m p"] | None = None
    mean: Float[Array, "m c"] | None = None
    cost: Float[Array, ""] | float = 0.0  # taken off the log-evidence

    def _release(self, form: Array, shift: Float[Array, "m c"]) -> tuple[Array, Array, Array]:
        """Maximise bᵀz − zᵀAz / 2 over β: what is left of A and b, and twice the gain."""
        if self.freedom is None:
            return form, shift, jnp.zeros((), shift.dtype)
        coupling = matmul(self.freedom.T, form)
        inner = matmul(coupling, self.freedom)
        rounding = 16 * jnp.finfo(inner.dtype).eps * jnp.trace(inner)
        whitener = inverse_factor(inner + (1 + rounding) * jnp.eye(len(inner), dtype=inner.dtype))
        both = jnp.concatenate([coupling, matmul(self.freedom.T, shift)], 1)
        both = matmul(whitener, both)
        taken, size = matmul(both.T, both), len(form)
        return (
            form - taken[:size, :size],
            shift - taken[:size, size:],
            jnp.trace(taken[size:, size:]),
        )

    def precision(self, weight: Float[Array, ""]) -> Float[Array, "m m"]:
        """The prior's precision matrix at this weight."""
        form = weight * self.roughness
        return self._release(form, form[:, :0])[0]

    def weigh(
        self, fisher: Float[Array, "m m"], block: Float[Array, "m c"], slope: Float[Array, "m c"]
    ) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The weight that the data suggest, and the log-evidence there.

        The log-likelihood is taken as quadratic about `block`, with this slope. All columns
        share the weight, which is the posterior mean on a log scale.
        """
        offset = block if self.mean is None else block - self.mean
        offset = offset - offset.mean(0, keepdims=True)  # the level is not penalised
        shift = matmul(fisher, offset) + slope
        at_mean = -(offset * (shift + slope)).sum()
        fisher, shift, released = self._release(fisher, shift)
        # One change of basis makes both forms diagonal: unit · P = diag(ν), F + unit · P = I.
        unit, eps = jnp.trace(fisher) / jnp.trace(self.roughness), jnp.finfo(fisher.dtype).eps
        whitener = inverse_factor(fisher + unit * self.roughness)
        shares, vectors = eigh(unit * matmul(matmul(whitener, self.roughness), whitener.T))
        scores = (matmul(vectors.T, matmul(whitener, shift)) ** 2).sum(1)
        shares = jnp.clip(shares[1:], eps, 1)  # the first direction is the level
        candidates = _LOG_WEIGHTS.astype(shares.dtype)
        prior = jnp.outer(jnp.exp(candidates) / unit, shares)
        total = prior + (1 - shares)[None]
        evidence = (scores[None, 1:] / total + block.shape[1] * jnp.log(prior / total)).sum(1) / 2
        # Past this weight the penalty's rounding error would drown the data's curvature.
        is_resolved = (jnp.exp(candidates) * eps < 1e-4 * unit) | (candidates == candidates[0])
        posterior = jax.nn.softmax(evidence + _WEIGHT_POWER * candidates, where=is_resolved)
        shared = (at_mean + released + scores[0]) / 2 - self.cost
        return jnp.exp(matmul(posterior, candidates)), matmul(posterior, evidence) + shared


class Selection(NamedTuple):
    """Which prior is in force, and what is known of each."""

    choice: Int[Array, ""]
    weights: Float[Array, "priors"]
    evidence: Float[Array, "priors"]
    was_tried: Bool[Array, "priors"]

    @classmethod
    def first(cls, count: int, weight: Float[Array, ""]) -> "Selection":
        weights = jnp.full(count, weight)
        return cls(jnp.int32(0), weights, jnp.zeros_like(weights), jnp.zeros(count, bool))

    @property
    def weight(self) -> Float[Array, ""]:
        return self.weights[self.choice]

    def updated(
        self, priors: tuple[Prior, ...], fisher: Array, block: Array, slope: Array, height: Array
    ) -> "Selection":
        """The choice after an optimum under the present one, where the log-likelihood is `height`.

        A rival's optimum may be far away, where the quadratic model flatters it. So once it has
        been tried, it keeps the evidence that it had there.
        """
        weights, evidence = jnp.array([prior.weigh(fisher, block, slope) for prior in priors]).T
        is_present = jnp.arange(len(priors)) == self.choice
        is_fresh = (is_present | ~self.was_tried) & jnp.isfinite(weights + evidence)
        evidence = jnp.where(is_fresh, evidence + height, self.evidence)
        was_tried = self.was_tried | is_present
        choice = jnp.argmax(jnp.where(is_fresh | was_tried, evidence, -jnp.inf)).astype(jnp.int32)
        return Selection(choice, jnp.where(is_fresh, weights, self.weights), evidence, was_tried)


class Penalty(NamedTuple):
    """The selected prior at its weight."""

    selection: Selection
    precision: Float[Array, "m m"]
    mean: Float[Array, "m c"]

    @classmethod
    def of(cls, priors: tuple[Prior, ...], selection: Selection, columns: int) -> "Penalty":
        zero = jnp.zeros((len(priors[0].roughness), columns), selection.weights.dtype)
        options = [
            (p.precision(selection.weight), zero if p.mean is None else p.mean) for p in priors
        ]
        precisions, means = (jnp.stack(parts) for parts in zip(*options, strict=True))
        return cls(selection, precisions[selection.choice], means[selection.choice])

    def at(self, block: Float[Array, "m c"]) -> Float[Array, ""]:
        """The negative log prior."""
        offset = block - self.mean
        offset = offset - offset.mean(0, keepdims=True)  # spares the product a cancellation
        return (offset * matmul(self.precision, offset)).sum() / 2
