"""Kernels built from others: a sum, and the part of a kernel within a band of frequencies."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from bsjax._arguments import numeric
from bsjax._kernels.kernel import AtomPlace, Kernel, check_alike, check_band
from bsjax._kernels.spectrum import Spectrum, SumSpectrum
from bsjax._linalg.arrays import namespace, with_precision
from bsjax._linalg.portable import on_host


class SumKernel(Kernel):
    """The sum of kernels, as `a + b` returns it: the covariance of independent processes added."""

    _parts: tuple[Kernel, ...]

    def __init__(self, kernels: Iterable[Kernel]) -> None:
        first, *others = self._parts = tuple(itertools.chain(*(kernel.parts for kernel in kernels)))
        for other in others:
            check_alike(first, other, "Only kernels that are alike can be added, but these")
        self.real = first.real
        self.channels = first.channels

    @property
    def parts(self) -> tuple[Kernel, ...]:
        """The kernels that were added, in order, with any nested sums flattened."""
        return self._parts

    @property
    def ndim(self) -> int:
        """The number of input dimensions D."""
        return self._parts[0].ndim

    def _atom_places(self) -> list[AtomPlace]:
        return [placement for part in self._parts for placement in part._atom_places()]

    def _combined(self, spectra: Iterator[Spectrum], dtype: np.dtype) -> Spectrum:
        return SumSpectrum(tuple(part._combined(spectra, dtype) for part in self._parts))

    def _scaled(self, factor: Float[Array, ""]) -> "SumKernel":
        return self._replace(_parts=tuple(part._scaled(factor) for part in self._parts))

    def _in_words(self) -> str:
        return " + ".join(part._in_words() for part in self._parts)


class BandKernel(Kernel):
    """The part of a kernel within a band of frequencies, as `kernel.band` returns it.

    Attributes:
        whole: The original kernel, with all its frequencies.
    """

    whole: Kernel
    _ends: Float[Array, "2 D"]  # finite, so that weight decay cannot make them NaN

    def __init__(self, whole: Kernel, lower: ArrayLike, upper: ArrayLike) -> None:
        dtype = whole._precision(lower, upper)
        ends = on_host([numeric("lower", lower), numeric("upper", upper)])
        for name, end in zip(["lower", "upper"], ends, strict=True):
            if end.shape not in {(), (whole.ndim,)}:
                raise ValueError(
                    f"{name} must be a number, or one for each of the kernel's {whole.ndim} axes, "
                    f"but its shape is {end.shape}."
                )
        check_band(*ends)
        xp = namespace(ends)
        both = xp.stack([xp.broadcast_to(end, (whole.ndim,)).astype(dtype) for end in ends])
        largest = np.finfo(dtype).max ** 0.5
        both = xp.where((both[0] <= both[1]).all(), xp.clip(both, -largest, largest), np.nan)
        self.whole = whole
        self._ends = with_precision(both, dtype)
        self.real = whole.real
        self.channels = whole.channels

    @property
    def ndim(self) -> int:
        """The number of input dimensions D."""
        return self.whole.ndim

    def _atom_places(self) -> list[AtomPlace]:
        return self.whole._atom_places()

    def _combined(self, spectra: Iterator[Spectrum], dtype: np.dtype) -> Spectrum:
        lower, upper = with_precision(self._ends, dtype)
        return self.whole._combined(spectra, dtype).mapped(lambda term: term.cut(lower, upper))

    def _scaled(self, factor: Float[Array, ""]) -> "BandKernel":
        return self._replace(whole=self.whole._scaled(factor))

    def _in_words(self) -> str:
        return f"a band of ({self.whole._in_words()})"
