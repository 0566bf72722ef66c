"""Results that a `Fit` need not compute twice, kept beside it so that it stays a plain pytree.

One is dropped with its fit, or when newer ones need the room.
"""

import collections
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from bsjax._linalg.arrays import is_concrete, is_jax
from bsjax._linalg.compiling import is_staging

_T = TypeVar("_T")

_MOST_KEPT_BYTES = 2**29  # in all; the latest result is kept whatever its size

_kept: collections.OrderedDict[Hashable, tuple[weakref.ref, Any]] = collections.OrderedDict()
_lock = threading.RLock()  # an owner can be collected while this thread holds it


def _forget(key: Hashable) -> None:
    with _lock:
        _kept.pop(key, None)


def _kept_bytes() -> int:
    return sum(
        leaf.nbytes for _, result in list(_kept.values()) for leaf in jax.tree.leaves(result)
    )


def remembered(owner: Any, key: Hashable, compute: Callable[[], _T]) -> _T:
    """`compute()`, whose arrays must depend only on the pytree `owner` and on `key`."""
    is_frozen = all(map(is_jax, jax.tree.leaves(owner)))  # NumPy's arrays can change
    if is_staging() or not (is_frozen and is_concrete(owner)):
        return compute()
    key = id(owner), key
    with _lock:
        if key in _kept:
            _kept.move_to_end(key)
            return _kept[key][1]
    result = compute()
    with _lock:
        _kept[key] = weakref.ref(owner, lambda _: _forget(key)), result
        while len(_kept) > 1 and _kept_bytes() > _MOST_KEPT_BYTES:
            _kept.popitem(last=False)
    return result
