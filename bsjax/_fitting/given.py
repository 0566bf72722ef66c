"""One fit on a given basis, from data that have been read to the result."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bsjax._arrays import concrete, nan_unless, with_precision
from bsjax._data.records import Records
from bsjax._data.tapers import Taper
from bsjax._fitting.checks import check_basis, is_informative
from bsjax._fitting.model.preparation import Prepared, prepare
from bsjax._fitting.model.units import in_own_units
from bsjax._fitting.objective.choice import objective_for
from bsjax._fitting.objective.differentiable import guide_at_points
from bsjax._fitting.objective.restricted import Restricted
from bsjax._fitting.optimise.driver import run
from bsjax._fitting.optimise.parameters import Parameterisation
from bsjax._fitting.optimise.setup import Arrangement
from bsjax._fitting.options import Options, Plan, read_smoothing
from bsjax._fitting.result.assembly import Outcome, assemble
from bsjax._fitting.result.fit import Fit
from bsjax._fitting.result.solution import Solution
from bsjax._inference import door
from bsjax._inference.gaussian import exact_solver
from bsjax._inference.vecchia.likelihood import set_up_vecchia
from bsjax._inference.whittle import count_aliases
from bsjax._kernels.kernel import Kernel
from bsjax._limits import check_dense
from bsjax._linalg.portable import library_for, on_device, on_host, setting


def _restricted(prepared: Prepared, plan: Plan, taper: Taper, neighbours: int) -> Restricted:
    """The likelihood of replicates, or of data whose mean varies."""
    data = prepared.data
    with setting(jnp, data.dtype):
        xp = library_for(data, prepared.terms)
        own = on_host(data) if xp is np else dataclasses.replace(on_host(data), values=data.values)
        own, (scale, axes) = in_own_units(own, not data.has_uniform_noise)
        own = own if xp is np else dataclasses.replace(own, values=jnp.asarray(own.values))
        objective = objective_for(
            prepared, own, prepared.terms, scale, plan, on_host(taper), neighbours, 0.0, True
        )
        return on_device(Restricted(objective, scale, axes, plan.learn_noise), data.dtype)


@eqx.filter_jit
def _at_optimum(
    restricted: Restricted, coordinates: Parameterisation, vector: Array, counts: Array
) -> tuple[Array, tuple[Array, Array], tuple[Array, Array]]:
    """The plain log-likelihood, β's change with its covariance, and the residual spectrum."""
    at, objective = restricted.evaluate(*coordinates.model(vector)), restricted.objective
    with setting(jnp, vector.dtype):
        jacobian = 2 * objective.half * (counts * jnp.log(restricted.scale)).sum()
        change, residuals = at.regression.scaled(restricted.scale), objective.residual_spectrum(at)
        return at.regression.log_likelihood - jacobian, change, residuals


def fit_given(records: Records, kernel: Kernel, options: Options) -> Fit:
    """Fit the coefficients of the kernel's basis."""
    found, learn_noise = records.data, options.learns_noise(records.data)
    dtype = door.working_precision(kernel, found, records.noise)
    prepared = prepare(records, options, dtype, not kernel.real)
    data = prepared.data
    method = options.choose_method(data, is_automatic=False)
    taper = options.choose_taper(data, method, records.layout.reversed_axes)
    is_restricted = options.replicates or (prepared.mean.varies and not method.endswith("whittle"))
    if method == "gaussian" and not is_restricted:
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
        is_restricted=is_restricted,
    )
    guiding = data.spread_out()
    restricted = None
    if is_restricted:
        restricted = _restricted(prepared._replace(data=data), plan, taper, options.neighbours)
    arrangement = Arrangement(
        () if is_restricted else taper,
        set_up_vecchia(data, options.neighbours)
        if method == "vecchia" and not is_restricted
        else None,
        guide_at_points(guiding) if data.spacing is None else None,
        restricted,
    )
    coordinates, state, fitted, variances, scalars = run(
        plan,
        kernel,
        guiding,
        arrangement,
        options.optimizer,
        with_precision(weight, dtype),
        jnp.asarray(options.max_steps, jnp.int32),
        options.report,
    )
    change = residuals = None
    if restricted is not None:
        counts = with_precision(prepared.counts, dtype)
        value, change, residuals = _at_optimum(restricted, coordinates, state.vector, counts)
        scalars["log_likelihood"] = value + 0 * scalars["log_likelihood"]  # NaN stays NaN
    variances = variances if learn_noise else data.noise
    solution = Solution(
        plan,
        data.with_noise(variances),
        arrangement._replace(vecchia=None, restricted=None),
        coordinates,
        state.vector,
        state.preconditioner.penalties,
        residuals,
    )
    return assemble(records, prepared, Outcome(solution, fitted, variances, scalars, change))
