"""One fit on one basis, from data that have been read to the result."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bsjax._arrays import concrete, nan_unless, with_precision
from bsjax._data.estimates import require_grid
from bsjax._data.points import flip
from bsjax._data.reading import Data
from bsjax._fitting.automatic import separate_lines
from bsjax._fitting.checks import check_basis, is_informative
from bsjax._fitting.objectives import guide_at_points
from bsjax._fitting.options import Options, read_smoothing
from bsjax._fitting.preparation import prepare
from bsjax._fitting.result import Fit
from bsjax._fitting.running import run
from bsjax._fitting.setup import Arrangement, Plan
from bsjax._inference import door
from bsjax._inference.gaussian import exact_solver
from bsjax._inference.vecchia.likelihood import set_up_vecchia
from bsjax._inference.whittle import count_aliases
from bsjax._kernels.kernel import Kernel
from bsjax._limits import TRACED_ALIASES, check_dense


def fit_once(found: Data, kernel: Kernel | None, options: Options) -> Fit:
    """Fit the kernel's basis, or an automatic one."""
    noise = options.noise
    learn_noise = isinstance(noise, str) or (noise is None and found.spacing is None)
    noise = 0.0 if learn_noise or noise is None else noise
    dtype = found.dtype if kernel is None else door.working_precision(kernel, found, noise)
    is_complex = found.is_complex if kernel is None else not kernel.real
    may_trim = not isinstance(options.taper, tuple) and np.ndim(options.taper) == 0
    data, origin, level = prepare(found, options.mean, noise, dtype, is_complex, may_trim)
    method = options.choose_method(data)
    if method.endswith("whittle"):
        require_grid(found, "The Whittle likelihood")
    elif method == "gaussian":
        exact_solver(data)  # refuses too large a matrix
    if not method.endswith("whittle"):
        options.check_taper(data)
        if data.ndim == 1 and not data.has_uniform_noise:
            data = data.as_points()  # a periodogram would average the noise, and misguide the fit

    is_sound: Any = data.most_missing is not None or is_informative(data)
    aliases = TRACED_ALIASES if method == "whittle" else None
    if kernel is not None:
        check_dense(kernel._basis.size, 4 * kernel._basis.size, "Fit fewer B-splines.")
        kernel = jax.tree.map(lambda leaf: with_precision(leaf, dtype), kernel)
        aliases = aliases and count_aliases(kernel, data)
        if not learn_noise:
            is_sound &= check_basis(kernel, data, at_fourier=method == "whittle")
    if not concrete(is_sound):  # what could not raise must not look like a result
        data = eqx.tree_at(lambda old: old.values, data, nan_unless(is_sound, data.values))

    weight, is_penalised, learn_smoothing = read_smoothing(options.smoothing, kernel is None)
    plan = Plan(
        method=method,
        aliases=aliases,
        is_automatic=kernel is None,
        has_channels=found.has_channels if kernel is None else kernel.channels is not None,
        is_penalised=is_penalised,
        learn_smoothing=learn_smoothing,
        learn_mean=options.mean is None,
        learn_noise=learn_noise,
        learn_knots=options.learn_knots,
        warm_start=options.warm_start,
    )
    is_gridded_series = data.spacing is not None and data.ndim == 1
    arrangement = Arrangement(
        options.choose_taper(data, found.reversed_axes) if plan.is_whittle else (),
        set_up_vecchia(data, options.neighbours) if method == "vecchia" else None,
        guide_at_points(data) if data.spacing is None else None,
        separate_lines(data) if kernel is None and is_gridded_series else None,
    )
    fitted, solution, scalars = run(
        plan,
        kernel,
        data,
        arrangement,
        options.optimizer,
        with_precision(weight, dtype),
        jnp.asarray(options.max_steps, jnp.int32),
        options.progress,
    )
    level, variances = with_precision(level, dtype), solution.data.noise
    variances = flip(variances, found.reversed_axes) if variances.ndim > 1 else variances
    if not plan.has_channels:
        level, variances = level[0], variances[..., 0]
    return Fit(
        fitted,
        level,
        variances,
        **scalars,
        _solution=solution,
        _origin=_in_parts(origin, dtype),
        _labels=found.labels,
    )


def _in_parts(origin: Any, dtype: np.dtype) -> Float[Array, "3 D"]:
    parts = []
    for _ in range(3):
        parts.append(origin.astype(dtype))
        origin = origin - parts[-1].astype(origin.dtype)
    return with_precision(parts, dtype)
