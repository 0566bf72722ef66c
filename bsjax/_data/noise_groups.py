"""Reading `noise_groups`: labels that divide the values into groups with separate noise variances.

The labels become numbers, which are then read the way `noise` is. So they accept the same shapes,
and stay with their values when records are joined or moved onto a grid.
"""

from typing import Any, NamedTuple

import numpy as np

from bsjax._data.matching import check_labels, labels_of, names_in
from bsjax._data.noise import Noise
from bsjax._data.observations import Observations, are_alike
from bsjax._limits import MAX_NOISE_GROUPS, check_size
from bsjax._linalg.arrays import is_concrete, namespace


class NoiseGroups(NamedTuple):
    """The `noise_groups` argument, whose labels say which values share an unknown noise variance.

    `names` holds the distinct labels, and `numbers` each given label's index among them.
    """

    names: tuple[str, ...]  # of the distinct labels, in sorted order
    # The index of each label as a float, in the shape that the user gave. A missing label is NaN.
    numbers: Any


def _is_missing(label: Any) -> bool:
    return label is None or type(label).__name__ in {"NAType", "NaTType"} or label != label


def _names(labels: np.ndarray) -> list[str]:
    """Convert labels to text, writing whole numbers alike whether they are floats or integers."""
    names = names_in(labels).tolist()
    return [name.removesuffix(".0") for name in names] if labels.dtype.kind == "f" else names


def read_noise_groups(groups: Any, y: Any, names: tuple[str, ...] = ()) -> NoiseGroups:
    """Read the `noise_groups` argument, whose labels say which values of y share a noise variance.

    Each label is replaced by its index in `names`, the labels of an earlier fit. Without `names`,
    the index is into the sorted distinct labels.
    """
    if not is_concrete(groups):
        raise ValueError(
            "noise_groups must be concrete, since their number is the shape of fit.noise. Close "
            "over them, and do not pass them as an argument of jit or vmap."
        )
    is_ragged = isinstance(groups, list | tuple) and len(groups) > 0 and np.ndim(groups[0]) > 0
    is_by_record = is_ragged and isinstance(y, list | tuple)
    for part, record in zip(groups, y, strict=False) if is_by_record else [(groups, y)]:
        check_labels("noise_groups", part, labels_of(record))
    parts = [np.asarray(part, object) for part in (groups if is_ragged else [groups])]
    labels = np.concatenate([part.ravel() for part in parts])
    is_present = ~np.vectorize(_is_missing, [bool])(labels)
    distinct, index = np.unique(np.array(labels[is_present].tolist()), return_inverse=True)
    advice = "Join some groups, or pass known variances as noise=."
    check_size("noise_groups has {} distinct labels", len(distinct), MAX_NOISE_GROUPS, advice)
    names = names or tuple(_names(distinct))
    for unknown in sorted(set(_names(distinct)) - set(names)):
        raise ValueError(f"noise_groups has the label {unknown!r}, but the fit has only {names}.")
    numbers = np.full(len(labels), np.nan)
    numbers[is_present] = np.array(list(map(names.index, _names(distinct))))[index]
    ends = np.cumsum([part.size for part in parts])[:-1]
    shaped = [
        flat.reshape(part.shape) for flat, part in zip(np.split(numbers, ends), parts, strict=True)
    ]
    if is_ragged:
        return NoiseGroups(names, shaped)
    return NoiseGroups(names, shaped[0].tolist() if isinstance(groups, list | tuple) else shaped[0])


def with_noise_groups(data: Observations, names: tuple[str, ...], numbers: Any) -> Observations:
    """Divide the data's values into groups, each of which gets its own estimated noise variance.

    `names` holds the groups' labels. `numbers` holds each value's index in `names`, and must
    broadcast against the values.
    """
    variances, groups = (
        namespace(array).broadcast_to(array, data.values.shape)
        for array in (data.noise.known, numbers)
    )
    groups = namespace(groups).nan_to_num(groups).astype(np.int32)
    return data.with_frame(noise_labels=names).replace(
        noise=Noise(variances, groups, len(names)),
        is_alike=data.is_alike and are_alike(data.records, groups),
    )
