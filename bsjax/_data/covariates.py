"""Reading covariates, at the data and at new points."""

from typing import Any, NamedTuple

import numpy as np

from bsjax._data.containers import unwrap
from bsjax._linalg.arrays import concrete, is_concrete


class Covariates(NamedTuple):
    """The covariates' values, whose last axis has one column per covariate, and their names."""

    values: Any
    names: tuple[str, ...]
    is_named: bool  # whether the names come from the user's container, and are not defaults

    def columns(self, names: tuple[str, ...]) -> Any:
        """Return the values with their columns in the order of a fit's covariate `names`.

        Columns are matched by name where both have names, and otherwise by position.
        """
        if self.is_named and set(names) <= set(self.names):
            return self.values[..., np.array([self.names.index(name) for name in names])]
        if len(names) != len(self.names) or (self.is_named and are_named(names)):
            missing = [name for name in names if name not in self.names] or list(names)
            raise ValueError(
                f"covariates must have the fit's {len(names)} columns, but they have "
                f"{list(self.names)}. Add {missing[0]!r}, or drop what the fit does not have."
            )
        return self.values


def _column_names(labels: Any) -> tuple[str, ...]:
    """Return a name for each column label. A non-text label such as 0 becomes "covariate 0"."""
    return tuple(str(label) if isinstance(label, str) else f"covariate {label}" for label in labels)


def are_named(names: tuple[str, ...]) -> bool:
    """Return whether covariates' `names` are the user's, and not the default numbered ones."""
    return names != _column_names(range(len(names)))


def read_covariates(covariates: Any, shape: tuple[int, ...]) -> Covariates:
    """Read the user's `covariates` as an array of shape (*shape, covariates), with their names.

    `shape` is that of the points at which they are given. Concrete values are returned on the host,
    in double precision.
    """
    unwrapped = unwrap("covariates", covariates, is_placed=False)
    values = unwrapped.values
    labels: Any = unwrapped.coordinates[-1] if unwrapped.coordinates else None
    if values.shape == shape:
        values = values[..., None]
        labels = None if unwrapped.name is None else [unwrapped.name]
    if values.shape[:-1] != shape:
        raise ValueError(
            f"covariates must have the shape {shape}, with one more axis for several columns, but "
            f"their shape is {unwrapped.values.shape}."
        )
    is_named = hasattr(labels, "__iter__")
    names = _column_names(labels if is_named else range(values.shape[-1]))
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"covariates has two columns called {repeated!r}. Rename or drop one.")
    host = concrete(values)
    values = values if host is None else host.astype(np.promote_types(host.dtype, float))
    return Covariates(values, names, is_named)


def require_finite_covariates(values: Any, names: tuple[str, ...], where: str) -> None:
    """Raise if concrete covariate `values` include a NaN or an infinity.

    The error takes the column's name from `names`, and its place from `where`, as in "at x_new".
    """
    if is_concrete(values) and not np.isfinite(values).all():
        counts = (~np.isfinite(values)).sum(0)
        column = int(np.argmax(counts > 0))
        raise ValueError(
            f"covariates' column {names[column]!r} has {counts[column]:,} missing or infinite "
            f"values {where}. Fill them in, or leave out those points."
        )
