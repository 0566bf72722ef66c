"""Writing a kernel or a fit to a file, and reading it back."""

import contextlib
import io
import os
import pathlib
import secrets
import shutil
import warnings
from collections.abc import Iterator
from typing import IO, Any

import jax
import jax.numpy as jnp
import numpy as np

from bsjax._kernels.kernel import Kernel
from bsjax._linalg.arrays import in_required_modes
from bsjax._results.fit import Fit
from bsjax._saving import composites, fit_reading, fit_writing
from bsjax._saving.archive import Archive, require, take
from bsjax._saving.rounding import to_float32

# A fit's file has this mark too, so that the first release asks its user to upgrade.
_FORMAT = "bsjax.kernel"
# A file gets the lowest version that can hold it, so that as many releases as possible can read it.
_KERNEL_VERSION = 1  # a single spline
_FIT_VERSION = 2  # a fit of a single spline
_COMPOSITE_VERSION = 3  # peaks, sums, products and bands; a fit of stations or with resonances
# A radial kernel; a fit on a lattice, in business days, or with noise groups or widths.
_LATEST_VERSION = 4


@in_required_modes
def save(path: str | os.PathLike[str] | IO[bytes], kernel: Kernel | Fit) -> None:
    """Write a kernel or a fit as a versioned `.npz` file without pickle, for `load` to restore.

    Args:
        path: The file's name, to which no suffix is added, or an open binary file. A named
            file is replaced atomically: a failure leaves the old one as it was.
        kernel: One concrete kernel; or a fit, whose file holds its data too.

    Example:
        >>> import io
        >>> file = io.BytesIO()
        >>> bsjax.save(file, bsjax.SplineKernel(bsjax.uniform_knots(1, 1), degree=1))
        >>> int(np.load(io.BytesIO(file.getvalue()))["version"])
        1
    """
    _check_path(path, "write")
    if isinstance(kernel, Fit):
        arrays, version = fit_writing.to_arrays(kernel), _FIT_VERSION
    else:
        arrays, version = composites.to_arrays(kernel), _KERNEL_VERSION
    saved_kernel = kernel.kernel if isinstance(kernel, Fit) else kernel
    has_resonances = len(arrays.get("peak_width", ())) != len(arrays.get("model_widths", ()))
    if has_resonances or "site_offsets" in arrays or not composites.is_one_spline(saved_kernel):
        version = _COMPOSITE_VERSION
    if composites.has_radial_part(saved_kernel) or (
        isinstance(kernel, Fit) and fit_writing.is_of_version_4(kernel)
    ):
        version = _LATEST_VERSION
    if version > _FIT_VERSION:
        arrays["is_fit"] = isinstance(kernel, Fit)
    contents = io.BytesIO()
    np.savez(contents, format=_FORMAT, version=version, **arrays)
    if isinstance(path, str | os.PathLike):
        if os.fspath(path).endswith(("/", os.sep)):
            raise OSError(f"path must name a regular file, but {os.fspath(path)!r} is a folder.")
        _write_atomically(pathlib.Path(os.path.realpath(path)), contents.getvalue())
    else:
        path.write(contents.getvalue())


def load(path: str | os.PathLike[str] | IO[bytes]) -> Kernel | Fit:
    """Read the `Kernel` or the `Fit` that `save` wrote, in this release or an earlier one.

    While `jax_enable_x64` is off, a float64 file is rounded to float32 with a warning, or refused
    if float32 cannot hold it.

    Args:
        path: The file's name, or an open binary file.

    Raises:
        ValueError: If the file is damaged, was not written by `save`, or has a newer format.

    Example:
        >>> import io
        >>> file = io.BytesIO()
        >>> bsjax.save(file, bsjax.SplineKernel(bsjax.uniform_knots(1, 1), degree=1))
        >>> bsjax.load(io.BytesIO(file.getvalue())).coefficients.shape
        (3,)
    """
    _check_path(path, "read")
    if not isinstance(path, str | os.PathLike):
        return _read(io.BytesIO(path.read()), "The file")
    with open(path, "rb") as file:
        return _read(file, repr(os.fspath(path)))


def _check_path(path: Any, method: str) -> None:
    """Raise unless `path` is a file name, or a binary file with `method` ("read" or "write")."""
    is_binary_file = hasattr(path, method) and not isinstance(path, io.TextIOBase)
    if not (is_binary_file or isinstance(path, str | os.PathLike)):
        raise TypeError(
            f"path must be a file name or a file open in binary mode, not {type(path).__name__}. "
            "The calls are save(path, kernel) and load(path)."
        )


def _write_atomically(target: pathlib.Path, contents: bytes) -> None:
    """Write `contents` to the file `target` atomically, keeping an older file's permissions."""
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


@contextlib.contextmanager
def _reported_as_damage(name: str) -> Iterator[None]:
    """Re-raise any ValueError in this `with` block as "the file `name` is damaged"."""
    try:
        yield
    except ValueError as error:
        remedy = "Restore it from a copy, or save it again."
        raise ValueError(f"{name} is damaged ({error}). {remedy}") from error


def _open(file: IO[bytes], name: str) -> tuple[Archive, int]:
    """Return a file's arrays and its format version, or raise unless this release can read it."""
    foreign = ValueError(f"{name} is not a bsjax kernel or fit. Pass a file that bsjax.save wrote.")
    start = file.read(4)
    if not start:
        raise ValueError(f"{name} is empty, so it is damaged or, if open, needs seek(0) first.")
    if not b"PK\x03\x04".startswith(start):
        raise foreign
    with _reported_as_damage(name):
        archive = Archive(file)
        is_ours = str(archive.get("format")) == _FORMAT
        version = np.asarray(archive.get("version"))
        is_whole = not version.shape and version.dtype.kind in "iu" and version >= 1
        require(is_whole or not is_ours, "its version is not a positive whole number")
    if not is_ours:
        raise foreign
    if version > _LATEST_VERSION:
        raise ValueError(
            f"{name} has format version {version}, newer than the version {_LATEST_VERSION} "
            "that this release reads. Upgrade bsjax."
        )
    return archive, int(version)


def _read(file: IO[bytes], name: str) -> Kernel | Fit:
    """Read the kernel or fit in an open file, which error messages call `name`."""
    archive, version = _open(file, name)
    with _reported_as_damage(name):
        kernel = composites.from_arrays(archive)
        is_fit = take(archive, "is_fit", "b") if version > _FIT_VERSION else version == _FIT_VERSION
    dtypes = {leaf.dtype for leaf in jax.tree.leaves(kernel)}
    with jax.ensure_compile_time_eval():
        if any(jax.dtypes.canonicalize_dtype(dtype) != dtype for dtype in dtypes):
            kernel = to_float32(kernel)
            warnings.warn(
                f"{name} holds a float64 kernel, which was rounded to float32. To load it "
                "exactly, first call jax.config.update('jax_enable_x64', True).",
                stacklevel=3,
            )
        kernel = jax.tree.map(jnp.asarray, kernel)
        with _reported_as_damage(name):
            return fit_reading.from_arrays(archive, kernel) if is_fit else kernel
