"""Writing a kernel to a file and reading it back."""

import contextlib
import io
import os
import pathlib
import secrets
import shutil
import warnings
import zipfile
from typing import IO, Any

import jax
import jax.numpy as jnp
import numpy as np

from bsjax._kernels.file_format import from_arrays, to_arrays
from bsjax._kernels.kernel import Kernel
from bsjax._kernels.rounding import to_float32

_FORMAT = "bsjax.kernel"
_VERSION = 1


def save(path: str | os.PathLike[str] | IO[bytes], kernel: Kernel) -> None:
    """Write a kernel as a versioned `.npz` file without pickle, which `load` restores exactly.

    Args:
        path: The file's name, to which no suffix is added, or an open binary file. A named
            file is replaced atomically: a failure leaves the old one as it was.
        kernel: One concrete kernel. For a fit, pass `fit.kernel`.
    """
    _check_path(path, "write")
    contents = io.BytesIO()
    np.savez(contents, format=_FORMAT, version=_VERSION, **to_arrays(kernel))
    if isinstance(path, str | os.PathLike):
        if os.fspath(path).endswith(("/", os.sep)):
            raise OSError(f"path must name a regular file, but {os.fspath(path)!r} is a folder.")
        _replace(pathlib.Path(os.path.realpath(path)), contents.getvalue())
    else:
        path.write(contents.getvalue())


def load(path: str | os.PathLike[str] | IO[bytes]) -> Kernel:
    """Read a kernel that `save` wrote, in this release or an earlier one.

    While `jax_enable_x64` is off, a float64 kernel is rounded to float32 with a warning, or
    refused if float32 cannot hold it.

    Args:
        path: The file's name, or an open binary file.

    Raises:
        ValueError: If the file is damaged, holds no kernel, or has a newer format.
    """
    _check_path(path, "read")
    if isinstance(path, str | os.PathLike):
        name = repr(os.fspath(path))
        with open(path, "rb") as file:
            arrays = _read(file, name)
    else:
        name = "The file"
        arrays = _read(io.BytesIO(path.read()), name)
    try:
        kernel = from_arrays(arrays)
    except ValueError as error:
        raise _damaged(name, error) from error
    dtypes = {leaf.dtype for leaf in jax.tree.leaves(kernel)}
    with jax.ensure_compile_time_eval():
        if any(jax.dtypes.canonicalize_dtype(dtype) != dtype for dtype in dtypes):
            kernel = to_float32(kernel)
            warnings.warn(
                f"{name} holds a float64 kernel, which was rounded to float32. To load it "
                "exactly, first call jax.config.update('jax_enable_x64', True).",
                stacklevel=2,
            )
        return jax.tree.map(jnp.asarray, kernel)


def _check_path(path: Any, method: str) -> None:
    is_binary_file = hasattr(path, method) and not isinstance(path, io.TextIOBase)
    if not (is_binary_file or isinstance(path, str | os.PathLike)):
        raise TypeError(
            f"path must be a file name or a file open in binary mode, not {type(path).__name__}. "
            "The calls are save(path, kernel) and load(path)."
        )


def _replace(target: pathlib.Path, contents: bytes) -> None:
    if not target.parent.is_dir():
        raise FileNotFoundError(f"path's folder {str(target.parent)!r} does not exist. Create it.")
    if target.exists() and not target.is_file():
        raise OSError(f"path must name a regular file, but {str(target)!r} is a folder or device.")
    # In the same folder, because a rename is atomic only within one file system.
    temporary = target.with_name(f".bsjax-{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as file:
            with contextlib.suppress(OSError):  # no old file, or a file system without modes
                shutil.copymode(target, temporary)
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _damaged(name: str, cause: Exception) -> ValueError:
    return ValueError(f"{name} is damaged ({cause}). Restore it from a copy, or save it again.")


def _read(file: IO[bytes], name: str) -> dict[str, Any]:
    """The arrays of a file whose format and version this release knows."""
    foreign = ValueError(f"{name} is not a bsjax kernel. Pass a file that bsjax.save wrote.")
    start = file.read(4)
    if not start:
        raise ValueError(f"{name} is empty, so it is damaged or, if open, needs seek(0) first.")
    if not b"PK\x03\x04".startswith(start):
        raise foreign

    def members(*wanted: str) -> dict[str, Any]:
        try:
            with zipfile.ZipFile(file) as archive:
                # Reading each member whole has its checksum verified.
                return {
                    member.removesuffix(".npy"): np.lib.format.read_array(
                        io.BytesIO(archive.read(member)), allow_pickle=False
                    )
                    for member in archive.namelist()
                    if not wanted or member in wanted
                }
        except Exception as error:  # zipfile and NumPy raise a dozen types for bad bytes
            raise _damaged(name, error) from error

    header = members("format.npy", "version.npy")
    if str(header.get("format")) != _FORMAT:
        raise foreign
    version = np.asarray(header.get("version"))
    if version.shape or version.dtype.kind not in "iu" or version < 1:
        raise _damaged(name, ValueError("its version is not a positive whole number"))
    if version > _VERSION:
        raise ValueError(
            f"{name} has format version {version}, newer than the version {_VERSION} that this "
            "release reads. Upgrade bsjax."
        )
    return members()
