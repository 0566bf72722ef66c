"""Reading covariates, at the data and at new points."""

from typing import Any, NamedTuple

import numpy as np

from bsjax._data.containers import unwrap
from bsjax._linalg.arrays import concrete, is_concrete


class Covariates(NamedTuple):
    """Their values, with a last axis of columns."""

    values: Any
    names: tuple[str, ...]
    is_named: bool  # by the user

    def columns(self, names: tuple[str, ...]) -> Any:
        """The values in the order of a fit's `names`: by name if these have any, else as given."""
        if self.is_named and set(names) <= set(self.names):
            return self.values[..., np.array([self.names.index(name) for name in names])]
        was_named = names != _names(range(len(names)))
        if len(names) != len(self.names) or (self.is_named and was_named):
            missing = [name for name in names if name not in self.names] or list(names)
            raise ValueError(
                f"covariates must have the fit's {len(names)} columns, but they have "
                f"{list(self.names)}. Add {missing[0]!r}, or drop what the fit does not have."
            )
        return self.values


def _names(labels: Any) -> tuple[str, ...]:
    return tuple(str(own) if isinstance(own, str) else f"covariate {own}" for own in labels)


def read_covariates(covariates: Any, shape: tuple[int, ...]) -> Covariates:
    """One row for each point of this shape. Concrete values are on the host, in float64."""
    found = unwrap("covariates", covariates, is_placed=False)
    listed: Any
    values = found.values
    listed = found.coordinates[-1] if found.coordinates else None
    if values.shape == shape:
        values = values[..., None]
        listed = None if found.name is None else [found.name]
    if values.shape[:-1] != shape:
        raise ValueError(
            f"covariates must have the shape {shape}, with one more axis for several columns, but "
            f"their shape is {found.values.shape}."
        )
    is_named = hasattr(listed, "__iter__")
    names = _names(listed if is_named else range(values.shape[-1]))
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"covariates has two columns called {twice!r}. Rename or drop one.")
    host = concrete(values)
    values = values if host is None else host.astype(np.promote_types(host.dtype, float))
    return Covariates(values, names, is_named)


def require_finite_covariates(values: Any, names: tuple[str, ...], where: str) -> None:
    """Raise for concrete rows of covariates that have a missing value."""
    if is_concrete(values) and not np.isfinite(values).all():
        counts = (~np.isfinite(values)).sum(0)
        column = int(np.argmax(counts > 0))
        raise ValueError(
            f"covariates' column {names[column]!r} has {counts[column]:,} missing or infinite "
            f"values {where}. Fill them in, or leave out those points."
        )
