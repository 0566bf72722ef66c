"""One fit on a given basis, from data that have been read to the result."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from bsjax._arrays import concrete, nan_unless, with_precision
from bsjax._data.reading import Data
from bsjax._fitting.checks import check_basis, is_informative
from bsjax._fitting.model.preparation import prepare
from bsjax._fitting.objective.differentiable import guide_at_points
from bsjax._fitting.optimise.driver import run
from bsjax._fitting.optimise.setup import Arrangement
from bsjax._fitting.options import Options, Plan, read_smoothing
from bsjax._fitting.result.fit import Fit, assemble
from bsjax._fitting.result.solution import Solution
from bsjax._inference import door
from bsjax._inference.gaussian import exact_solver
from bsjax._inference.vecchia.likelihood import set_up_vecchia
from bsjax._inference.whittle import count_aliases
from bsjax._kernels.kernel import Kernel
from bsjax._limits import check_dense


def fit_given(found: Data, kernel: Kernel, options: Options) -> Fit:
    """Fit the coefficients of the kernel's basis."""
    noise, learn_noise = options.noise_for(found)
    dtype = door.working_precision(kernel, found, noise)
    data, origin, level = prepare(
        found, options.mean, noise, dtype, not kernel.real, options.may_trim
    )
    method = options.choose_method(data, is_automatic=False)
    taper = options.choose_taper(data, method, found.reversed_axes)
    if method == "gaussian":
        exact_solver(data)  # refuses too large a matrix
    if not taper and data.ndim == 1 and not data.has_uniform_noise:
        data = data.as_points()  # a periodogram would average the noise, and misguide the fit

    check_dense(kernel._basis.size, 4 * kernel._basis.size, "Fit fewer B-splines.")
    kernel = jax.tree.map(lambda leaf: with_precision(leaf, dtype), kernel)
    is_sound: Any = data.most_missing is not None or is_informative(data)
    if not learn_noise:
        is_sound &= check_basis(kernel, data, at_fourier=method == "whittle")
    if not concrete(is_sound):  # what could not raise must not look like a result
        data = eqx.tree_at(lambda old: old.values, data, nan_unless(is_sound, data.values))

    weight, is_penalised, learn_smoothing = read_smoothing(options.smoothing, is_automatic=False)
    plan = Plan(
        method=method,
        has_channels=kernel.channels is not None,
        learn_mean=options.mean is None,
        learn_noise=learn_noise,
        learn_smoothing=learn_smoothing,
        is_penalised=is_penalised,
        aliases=count_aliases(kernel, data) if method == "whittle" else None,
        learn_knots=options.learn_knots,
        warm_start=options.warm_start,
    )
    arrangement = Arrangement(
        taper,
        set_up_vecchia(data, options.neighbours) if method == "vecchia" else None,
        guide_at_points(data) if data.spacing is None else None,
    )
    coordinates, state, fitted, variances, scalars = run(
        plan,
        kernel,
        data,
        arrangement,
        options.optimizer,
        with_precision(weight, dtype),
        jnp.asarray(options.max_steps, jnp.int32),
        options.progress,
    )
    solution = Solution(
        plan,
        data.with_noise(variances),
        arrangement._replace(vecchia=None),
        coordinates,
        state.vector,
        state.preconditioner.penalties,
    )
    return assemble(found, origin, solution, fitted, level, variances, scalars)
