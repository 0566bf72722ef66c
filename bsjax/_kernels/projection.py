"""`project`: the spline kernel whose spectrum is nearest to a given one."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from bsjax._arguments import flag, numeric, positive_number
from bsjax._data.points import per_axis
from bsjax._devices import on_data_device
from bsjax._kernels.atom import BasisKernel
from bsjax._kernels.coefficients import encode
from bsjax._kernels.kernel import Kernel, check_kernel
from bsjax._kernels.placing import TargetSpectrum, place_knots
from bsjax._limits import check_dense, check_grid
from bsjax._linalg.arrays import (
    adjoint,
    concrete,
    diagonal,
    is_concrete,
    matmul,
    nan_unless,
    precision_of,
    squared_magnitude,
    with_precision,
)
from bsjax._linalg.hermitian import congruence, nearest_semidefinite
from bsjax._linalg.lapack import eigh
from bsjax._splines.bspline import basis_values
from bsjax._splines.special import phasor
from bsjax._splines.tensor import contract_grid

_Rule = tuple[Float[Array, "_q"], Float[Array, "_q"]]  # nodes and weights on one axis

_NODE_BUDGET = 2**20  # quadrature nodes to aim for over all axes together, which bounds the memory
_MOST_NODES_PER_INTERVAL = 48  # ample for a spectrum that the knots can resolve
_MOST_STEPS = 100_000  # ends the solvers' loops on a basis that is nearly linearly dependent


@jax.jit
def _rules(kernel: BasisKernel, lower: Array | None, upper: Array | None) -> list[_Rule]:
    """Return Gauss quadrature nodes and weights on each frequency axis of a spline kernel.

    They cover the knots' range, cut to `lower` … `upper` where those are given, and each axis's
    weights sum to one. Each knot interval gets its own nodes. A real kernel's knots include their
    mirror images.
    """
    rules = []
    for d, (knots, degree) in enumerate(
        zip(kernel._basis.knots, kernel._basis.degrees, strict=True)
    ):
        breaks = jnp.sort(jnp.concatenate([knots, -knots])) if kernel.real else knots
        breaks = jnp.clip(breaks, *(None if end is None else end[d] for end in (lower, upper)))
        affordable = int(_NODE_BUDGET ** (1 / kernel.ndim)) // len(breaks)
        order = max(min(affordable, _MOST_NODES_PER_INTERVAL), degree + 2)
        offsets, weights = jnp.asarray(
            np.array(np.polynomial.legendre.leggauss(order), knots.dtype)
        )
        halves = jnp.diff(breaks) / 2
        nodes = (breaks[:-1] + halves)[:, None] + jnp.outer(halves, offsets)
        rules.append((nodes.ravel(), jnp.outer(halves, weights).ravel() / halves.sum()))
    return rules


def _minimise(
    gram: Callable[[Array], Array], target: Inexact[Array, "m M M"], ones: Inexact[Array, "m M M"]
) -> tuple[Inexact[Array, "m M M"], Bool[Array, ""]]:
    """Minimise ½ cᴴGc − Re cᴴb over a spline's positive semi-definite coefficient matrices c.

    The method is accelerated projected gradient descent. `gram` multiplies by the B-splines' Gram
    matrix G, `target` is b, and `ones` holds an identity matrix for each coefficient. Returns c,
    and whether it converged.
    """
    # G has no negative entry, so its row sums bound it and make a safe step.
    bound = diagonal(gram(ones))[:, :1, None]
    step_size = jnp.where(bound > 0, 1 / bound, 0)
    tolerance = 16 * jnp.finfo(bound.dtype).eps * target.shape[-1]

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        steps, current, ahead, run, _ = state
        moved = nearest_semidefinite(ahead - step_size * (gram(ahead) - target))
        pull = moved - ahead
        stride = moved - current
        run = jnp.where((bound * (jnp.conj(pull) * stride).real).sum() < 0, 0, run + 1)
        size = (bound * squared_magnitude(moved)).sum()
        change = jnp.sqrt((bound * squared_magnitude(pull)).sum() / jnp.where(size > 0, size, 1))
        return steps + 1, moved, moved + run / (run + 3) * stride, run, change

    zero = jnp.zeros_like(target)
    one = jnp.ones((), bound.dtype)
    start: tuple[Array, ...] = (jnp.int32(0), zero, zero, 0 * one, one)
    state = jax.lax.while_loop(
        lambda state: (state[4] > tolerance) & (state[0] < _MOST_STEPS), step, start
    )
    return state[1], state[4] < jnp.sqrt(tolerance)


def _with_derivative(
    gram: Callable[[Array], Array], target: Array, optimum: Inexact[Array, "m M M"], ones: Array
) -> Inexact[Array, "m M M"]:
    """Attach implicit derivatives to `optimum`, the solution of a constrained least-squares fit.

    The optimum c minimises ½ cᴴGc − Re cᴴb over positive semi-definite matrices, where `gram`
    multiplies by G and `target` is b. `ones` holds an identity for each matrix of c.

    So c = Π(c + s(b − Gc)), for a step size s and the projection Π onto such matrices. In the
    eigenvector basis of Π's argument, the derivative of Π multiplies each entry by a number Γ
    between 0 and 1. With dc = √Γ u, conjugate gradients solve the symmetric system
    `((1 − Γ) / s + √Γ G √Γ) u = √Γ (db − dG c)`.
    """
    fixed = jax.lax.stop_gradient
    residual = target - gram(optimum)
    bound = fixed(diagonal(gram(ones)))[:, :1, None]
    bound = jnp.where(bound > 0, bound, 1)
    values, vectors = eigh(optimum + fixed(residual) / bound)
    positive = jnp.maximum(values, 0)
    sizes = jnp.abs(values)
    sums = sizes[:, None] + sizes[..., None]
    shares = (positive[:, None] + positive[..., None]) / jnp.where(sums > 0, sums, 1)

    def weighted(matrices: Array, factors: Array) -> Array:
        return congruence(vectors, factors * congruence(adjoint(vectors), matrices))

    def operator(u: Array) -> Array:
        return bound * weighted(u, 1 - shares) + weighted(
            gram(weighted(u, shares**0.5)), shares**0.5
        )

    right = weighted(residual - fixed(residual), shares**0.5)
    tolerance = float(jnp.finfo(bound.dtype).eps) ** 0.75
    solved, _ = cg(operator, right, tol=tolerance, maxiter=_MOST_STEPS, M=lambda u: u / bound)
    return optimum + weighted(solved, shares**0.5)


@jax.jit
def _solve(
    kernel: BasisKernel, rules: list[_Rule], values: Inexact[Array, "*nodes M M"]
) -> tuple[Float[Array, "m M M"], Bool[Array, ""]]:
    """Fit the kernel's coefficients to a spectrum's `values` at the quadrature nodes of `rules`.

    Returns the positive semi-definite least-squares coefficients, as the unconstrained real numbers
    that a kernel stores, and whether the solver converged.
    """
    basis = kernel._basis
    size = kernel.channels or 1
    if kernel._delays is not None:
        shifts = kernel._delays[:, None] - kernel._delays[None]
        values = values * phasor(rules[0][0][:, None, None] * shifts[None])
    values = (values + adjoint(values)) / 2
    values = values + 0j if kernel._is_complex else values.real
    scale = jnp.abs(values).max()
    values = values / jnp.where(scale > 0, scale, 1)
    ones = jnp.broadcast_to(jnp.eye(size, dtype=values.dtype), (basis.size, size, size))
    _, expand = jax.linearize(basis.to_tensor, ones)
    restrict = jax.linear_transpose(expand, ones)

    def basis_at_nodes(sign: int) -> list[Array]:
        axes = zip(rules, basis.knots, basis.degrees, strict=True)
        return [basis_values(sign * nodes, knots, degree) for (nodes, _), knots, degree in axes]

    # A real kernel's psd is the mean of two terms: the spline, and its conjugated mirror image.
    terms = [basis_at_nodes(1), basis_at_nodes(-1)] if kernel.real else [basis_at_nodes(1)]
    weighted = [[(b * w[:, None]).T for b, (_, w) in zip(t, rules, strict=True)] for t in terms]
    grams = [[list(map(matmul, left, right)) for right in terms] for left in weighted]

    def mean(tensors: list[Array]) -> Array:
        return tensors[0] if len(tensors) == 1 else (tensors[0] + jnp.conj(tensors[1])) / 2

    def gram(coefficients: Array) -> Array:
        tensor = expand(coefficients)
        both = [tensor, jnp.conj(tensor)]
        rows = [sum(map(contract_grid, row, both)) / len(terms) for row in grams]
        return restrict(mean([jnp.asarray(row) for row in rows]))[0]

    target = restrict(mean([contract_grid(left, values) for left in weighted]))[0]
    fixed = jax.lax.stop_gradient
    coefficients, is_converged = _minimise(lambda c: fixed(gram(c)), fixed(target), ones)
    coefficients = _with_derivative(gram, target, coefficients, ones)
    # Add jitter: rounding is relative to a matrix's largest entry, and could make the variance of
    # a faint channel negative.
    rounding = 4 * size * jnp.finfo(scale.dtype).eps * diagonal(coefficients).sum(-1)
    coefficients = coefficients + (size > 1) * rounding[:, None, None] * ones
    return encode(coefficients * scale), is_converged


def _evaluate(
    psd_function: Callable[[Array], Any], kernel: BasisKernel, rules: list[_Rule]
) -> Array:
    """Evaluate `psd_function` on a grid of quadrature nodes, and check what it returns.

    `rules` holds each axis's nodes and weights. The values must be finite, and shaped as
    `kernel.psd` would return them.
    """
    shape = tuple(len(nodes) for nodes, _ in rules)
    size = kernel.channels or 1
    advice = "Project on fewer knots or axes."
    check_grid("The quadrature", math.prod(shape) * (kernel.ndim + size**2), advice)
    for nodes, knots in zip(shape, kernel._basis.knots, strict=True):
        check_dense(nodes, len(knots), advice)
    omega = jnp.stack(jnp.meshgrid(*(nodes for nodes, _ in rules), indexing="ij"), -1)
    omega = omega.reshape(-1, kernel.ndim) if kernel.ndim > 1 else omega.ravel()
    values = numeric("psd_function's result", psd_function(omega), allow_complex=True)
    expected = (math.prod(shape),) + (() if kernel.channels is None else (size, size))
    if values.shape != expected:
        raise ValueError(
            f"psd_function must return shape {expected} for frequencies of shape {omega.shape}, "
            f"as kernel.psd does, but it returned {values.shape}."
        )
    host = concrete(values)
    if host is not None and not np.all(np.isfinite(host)):
        raise ValueError(
            "psd_function returned NaN or infinite values. It must be finite wherever the kernel "
            "can have power, at negative frequencies too."
        )
    return with_precision(values, omega.dtype).reshape(*shape, size, size)


def _read_target(
    function: Callable[[Array], Any], lower: Any, upper: Any, real: bool
) -> TargetSpectrum:
    """Check the frequency range that `project` needs when it places the knots itself.

    Returns the user's spectral density `function` together with that range. A `lower` of None means
    −`upper`, or zero on a real process's last axis.
    """
    if upper is None or not is_concrete(lower, upper):
        raise ValueError(
            "Without a kernel, project needs a concrete upper: the highest frequency, such as the "
            "Nyquist frequency 0.5 / spacing."
        )
    dtype = precision_of(lower, upper)
    ndim = max(numeric("upper", upper).size, 1)
    highest = np.asarray(per_axis("upper", upper, ndim, dtype), float)
    lowest = np.append(-highest[:-1], 0 if real else -highest[-1])
    lowest = lowest if lower is None else np.asarray(per_axis("lower", lower, ndim, dtype), float)
    if not np.all(lowest < highest):
        raise ValueError(f"upper must be above lower, but they are {highest} and {lowest}.")
    return TargetSpectrum(function, lowest, highest, real=real, dtype=dtype)


@on_data_device
def project(
    psd_function: Callable[[Array], ArrayLike],
    kernel: Kernel | None = None,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    tolerance: float | None = None,
    real: bool | None = None,
) -> Kernel:
    """Return a spline kernel whose spectral density approximates `psd_function`.

    Without `kernel`, this places the knots of a cubic spline itself, and warns if it cannot meet
    the tolerance. With `kernel`, it minimises ∫ ‖psd − psd_function‖² dω over the valid
    coefficients of that kernel's basis, which by Parseval's theorem also gives the nearest ACF.
    That result is differentiable in any parameters that `psd_function` closes over.

    Args:
        psd_function: A two-sided density. It takes frequencies of shape (n,) or (n, D), and
            returns shape (n,), or (n, M, M) for channels. With a kernel it is called once.
        kernel: One spline, which gives the basis and any delays. Its coefficients are ignored.
        lower: The lowest frequency of the box in which to approximate the spectrum. With a
            kernel, give a box when the spectrum does not die out before the last knots. Without a
            kernel, the spectrum is taken as zero outside the box (and, for a real process, its
            mirror image), and None means −upper, or zero on a real process's last axis.
        upper: The box's highest frequency: a scalar, or one for each axis. Without a kernel it is
            needed, and gives the number of axes.
        tolerance: Without a kernel, the largest error in the ACF at any lag, as a share of the
            variance. None means 1e-4.
        real: Without a kernel, False for a proper complex process.

    Example:
        >>> basis = bsjax.SplineKernel(bsjax.uniform_knots(8, 2), degree=2)
        >>> kernel = bsjax.project(lambda omega: jnp.exp(-50 * omega**2), basis)
        >>> round(float(kernel.variance), 2)
        0.25
    """
    if not callable(psd_function):
        raise TypeError("psd_function must be a function of frequency; pass it before the kernel.")
    if kernel is None:
        target = _read_target(psd_function, lower, upper, real is None or flag("real", real))
        return place_knots(
            target, positive_number("tolerance", 1e-4 if tolerance is None else tolerance)
        )
    check_kernel(kernel)
    if not isinstance(kernel, BasisKernel):
        raise TypeError(
            f"kernel must be one spline, to give a basis, not a {type(kernel).__name__}. "
            "Pass one of its parts, or leave it out to have knots placed."
        )
    if tolerance is not None or real is not None:
        raise ValueError(
            "tolerance and real are for placing knots, but kernel already has its knots. Leave "
            "them out, or leave out kernel."
        )
    ends = [
        None if end is None else per_axis(name, end, kernel.ndim, kernel._packed.dtype)
        for name, end in [("lower", lower), ("upper", upper)]
    ]
    rules = _rules(kernel, *ends)
    weights = concrete(jnp.stack([weights.sum() for _, weights in rules]))
    if weights is not None and not np.all(weights > 0):
        raise ValueError(
            "The box from lower to upper holds none of the kernel's frequencies. Give a lower "
            "below upper, and a box that overlaps the knots."
        )
    packed, is_converged = _solve(kernel, rules, _evaluate(psd_function, kernel, rules))
    has_converged = concrete(is_converged)
    if has_converged is None:
        packed = nan_unless(is_converged, packed)
    elif not has_converged:
        warnings.warn(
            "project did not converge: the basis is nearly dependent. Pass a kernel with fewer "
            "knots or a lower degree.",
            stacklevel=3,
        )
    return kernel._replace(_packed=packed)
