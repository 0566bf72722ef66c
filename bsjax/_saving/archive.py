"""Reading the arrays of a saved file, each decompressed only on demand, and checking them."""

import io
import zipfile
from collections.abc import Iterator, Mapping
from typing import IO, Any

import numpy as np

from bsjax._linalg.arrays import concrete

# `save` does not compress, but a file may have been repacked. A real array shrinks by less than
# this factor, so a larger declared size means damage, and could exhaust the memory. Arrays up to
# the second number of bytes are harmless, and are always read.
_MOST_SHRINKAGE, _FREELY_INFLATED = 100, 2**24
Arrays = Mapping[str, Any]


class Archive(Mapping[str, np.ndarray]):
    """An `.npz` file as a lazy mapping from names to arrays. Any damage raises a ValueError."""

    def __init__(self, file: IO[bytes]) -> None:
        try:
            self._zip = zipfile.ZipFile(file)
        except Exception as error:  # zipfile and NumPy raise a dozen types for bad bytes
            raise ValueError(str(error)) from error
        self._members = {info.filename.removesuffix(".npy"): info for info in self._zip.infolist()}
        self._length = file.seek(0, io.SEEK_END)

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    def __contains__(self, name: object) -> bool:
        return name in self._members

    def __getitem__(self, name: str) -> np.ndarray:
        member = self._members[name]
        # zipfile inflates these two kinds step by step, but any other all at once.
        is_bounded = member.compress_type in {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}
        require(is_bounded, f"its array {name!r} is compressed by another method than deflate")
        most_bytes = _FREELY_INFLATED + _MOST_SHRINKAGE * min(member.compress_size, self._length)
        require(
            member.file_size <= most_bytes,
            f"{name} declares an implausible {member.file_size:,} bytes",
        )
        try:
            with self._zip.open(member) as file:
                # Reading to the declared end has the checksum verified, and inflates no further.
                contents = file.read(member.file_size + 1)
            return np.lib.format.read_array(io.BytesIO(contents), allow_pickle=False)
        except Exception as error:
            raise ValueError(str(error)) from error


def require(condition: Any, fault: str) -> None:
    """Raise a ValueError with the message `fault`, unless `condition` holds."""
    if not condition:
        raise ValueError(fault)


def take(
    arrays: Arrays, name: str, kinds: str, *shape: int | None, may_be_nan: bool = False
) -> Any:
    """Return the array `name`, or raise a ValueError if it is missing or is not as expected.

    `kinds` lists the NumPy dtype kinds that are allowed, as in "fc". None in `shape` allows any
    length. Floats must be float32 or float64, and finite unless `may_be_nan`.
    """
    require(name in arrays, f"{name} is missing")
    array = np.asarray(arrays[name])
    require(
        array.dtype.kind in kinds
        and array.ndim == len(shape)
        and all(wanted in {None, n} for wanted, n in zip(shape, array.shape, strict=True)),
        f"{name} has the wrong type or shape, {array.dtype} {array.shape}",
    )
    if array.dtype.kind in "fc":
        require(array.real.dtype.itemsize in {4, 8}, f"{name} is neither float32 nor float64")
        require(may_be_nan or np.all(np.isfinite(array)), f"{name} is not finite")
    return array.astype(array.dtype.newbyteorder("="))


def to_numpy(name: str, leaf: Any) -> np.ndarray:
    """Convert `leaf` to NumPy for saving, or raise if it is traced or held by another process.

    The error calls it `name`.
    """
    values = concrete(leaf)
    if values is None:
        raise ValueError(
            f"{name} must be concrete and held by this process. Save it outside jit, grad and vmap."
        )
    return values
