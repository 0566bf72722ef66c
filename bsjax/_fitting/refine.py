"""The loop behind `fit(refine=...)`, which splits a field's B-splines where the fit is poor."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from bsjax._data.checks import require_grid
from bsjax._data.layout import ONE
from bsjax._data.observations import Observations
from bsjax._kernels.kernel import Kernel
from bsjax._kernels.refined import HierarchicalKernel, RefinedKernel
from bsjax._kernels.tensor_product import TensorProductKernel
from bsjax._likelihoods.whittle.expected import axes_of
from bsjax._linalg.arrays import is_concrete
from bsjax._linalg.portable import on_host
from bsjax._results.diagnostics import excess_deviance, periodogram_ratios
from bsjax._results.fit import Fit


def fit_refining(
    data: Observations, kernel: Kernel | None, rounds: int, fit: Callable[..., Fit]
) -> Fit:
    """Refine a field's kernel for at most `rounds` rounds, and return the fit of lowest BIC.

    Each round splits the cells of the knot mesh in which the periodogram departs most from the
    fitted spectrum, and refits. It stops when the BIC no longer falls. `fit(data, kernel, is_warm)`
    makes one fit, from the kernel's coefficients if `is_warm`. If `kernel` is None, a first fit
    chooses one.
    """
    require_grid(data, "Refinement")
    if data.frame.layout.form != ONE:
        raise ValueError("refine reads the periodogram of one field, so it cannot take replicates.")
    if not isinstance(kernel, TensorProductKernel | RefinedKernel | None) or data.ndim < 2:
        raise ValueError(
            "refine is for fields, and splits the cells of a TensorProductKernel. For a series, "
            "fit(y) places the knots itself."
        )
    if not is_concrete(data.values):
        raise ValueError("refine changes the kernel's shape, so it cannot run under jit or vmap.")
    automatic = fit(data, None) if kernel is None else None
    kernel = kernel if automatic is None else automatic.kernel
    kernel = HierarchicalKernel(kernel) if isinstance(kernel, TensorProductKernel) else kernel
    latest = fit(data, kernel, is_warm=automatic is not None)
    for _ in range(rounds):
        finer = _refine_where_needed(latest) if np.isfinite(latest.bic) else None
        trial = None if finer is None else fit(data, finer, is_warm=True)
        if trial is None or not trial.bic < latest.bic:
            break
        latest = trial
    return latest if automatic is None or latest.bic < automatic.bic else automatic


def _refine_where_needed(fit: Fit) -> RefinedKernel | None:
    """Return the fit's kernel with finer knots where it fits badly, or None if it fits well.

    A cell of the knot mesh is split if a separate spectral level for each of its 2^D sub-cells
    would lower the BIC, and by at least about a tenth as much as for the worst cell.
    """
    kernel = fit.kernel
    data = fit._data
    assert isinstance(kernel, RefinedKernel)
    ratios, weights = on_host(
        periodogram_ratios(kernel, data.without_frame(), data.frame.mean.has_constant)
    )
    axes = [np.asarray(a.frequencies()) for a in axes_of(data.shape, data.spacing, kernel.real)]
    cells = np.asarray(kernel.cells)
    edges = np.stack([cells[..., 0], cells.mean(-1), cells[..., 1]], -1)

    # A summed-area table gives any box's totals from its corners.
    orders = [np.argsort(omega) for omega in axes]
    table = np.stack([weights * ratios, weights], -1).astype(float)[np.ix_(*orders)]
    for axis in range(data.ndim):
        table = np.cumsum(np.insert(table, 0, 0, axis), axis)

    def totals(boxes: np.ndarray) -> np.ndarray:
        """Sum the weighted periodogram ratios, and the weights, inside each box of frequencies."""
        ends = [
            np.searchsorted(omega[order], boxes[:, axis])
            for axis, (omega, order) in enumerate(zip(axes, orders, strict=True))
        ]
        return np.sum(
            [
                (-1) ** (data.ndim - sum(corner))
                * table[tuple(end[:, side] for end, side in zip(ends, corner, strict=True))]
                for corner in itertools.product((0, 1), repeat=data.ndim)
            ],
            0,
        )

    gain = np.zeros(len(cells))
    for part in itertools.product((0, 1), repeat=data.ndim):
        boxes = np.stack([edges[:, d, half : half + 2] for d, half in enumerate(part)], 1)
        sums = totals(boxes) + (totals(-boxes[..., ::-1]) if kernel.real else 0)
        sums[sums[:, 1] < 1] = 0  # too few frequencies to tell
        gain += np.asarray(excess_deviance(sums[:, 0], sums[:, 1]))
    # A misfit spills into the cells around it, so a round splits only cells within a factor of ten
    # of the worst.
    is_marked = gain > max(2**data.ndim * math.log(data.values.size), gain.max() / 10)
    if not is_marked.any():
        return None
    return kernel._split(itertools.compress(kernel._concrete_mesh()[0].leaves(), is_marked))
