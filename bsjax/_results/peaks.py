"""The peaks of a spectrum, as a fit reports them."""

from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

_BY_NAME_ONLY = "probability", "rival"


class _PeakTuple(NamedTuple):
    frequency: Float[Array, "q ..."]
    width: Float[Array, "q ..."]
    variance: Float[Array, "q ..."]
    log_evidence: Float[Array, "q"]
    ran_out: Bool[Array, ""]


@jax.tree_util.register_pytree_with_keys_class
class Peaks(_PeakTuple):
    """The lines and clear resonances of a spectrum, the largest variance first.

    It unpacks as a tuple of its first five attributes. A fit under `jit` or `vmap` has a fixed
    number of rows. Those that it did not need come last, and hold zeros.

    Attributes:
        frequency: In cycles per unit: of shape (q,), or (q, D) for a field's plane waves.
        width: Each peak's standard deviation in frequency, of the same shape.
        variance: What each adds to the variance: of shape (q,), or (q, M) with channels.
        log_evidence: The log Bayes factor against the model without each, after paying for the
            search. For a peak that is not in doubt, it is as found when that peak was added.
            Peaks that were added together share their gain.
        ran_out: Whether there was no room for a further peak that the data asked for.
        probability: That each frequency is right, against its rivals and against no peak at all.
            NaN if the fit was saved without it.
        rival: The likeliest other frequency, which the times confuse with this one. NaN if none.
    """

    probability: Float[Array, "q"]
    rival: Float[Array, "q ..."]

    def __new__(
        cls, *values: Any, probability: Any = None, rival: Any = None, **named: Any
    ) -> Self:
        self = super().__new__(cls, *values, **named)
        self.__dict__.update(probability=probability, rival=rival)
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"Peaks cannot be changed; use peaks._replace({name}=...).")

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | {name: getattr(self, name, None) for name in _BY_NAME_ONLY}

    def _replace(self, **changes: Any) -> Self:  # type: ignore[override]
        return type(self)(**self._asdict() | changes)

    def __repr__(self) -> str:
        return f"Peaks({', '.join(f'{name}={own!r}' for name, own in self._asdict().items())})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        """For `jax.tree`."""
        return [(jax.tree_util.GetAttrKey(name), own) for name, own in self._asdict().items()], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> Self:
        """For `jax.tree`."""
        return cls(**dict(zip((*cls._fields, *_BY_NAME_ONLY), leaves, strict=True)))

    @property
    def count(self) -> Any:  # type: ignore[override]
        """The number of rows in use, or for a batch of fits one for each. Not under a trace."""
        variance = np.asarray(self.variance)
        rows = np.ndim(self.log_evidence)
        counts = (variance > 0).any(tuple(range(rows, variance.ndim))).sum(-1)
        return counts if counts.ndim else int(counts)
