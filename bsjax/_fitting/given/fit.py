"""One fit on a given basis, from data that have been read to the result."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bsjax._data.centring import Prepared, prepare
from bsjax._data.checks import check_basis, is_informative
from bsjax._data.layout import ONE
from bsjax._data.replicates import Records
from bsjax._data.units import in_own_units
from bsjax._fitting.given.driver import run
from bsjax._fitting.given.errors import Solution
from bsjax._fitting.given.parameters import Parameterisation
from bsjax._fitting.given.proxy import guide_at_points
from bsjax._fitting.options import Options
from bsjax._kernels.kernel import Kernel
from bsjax._likelihoods.checks import working_precision
from bsjax._likelihoods.functions import exact_solver
from bsjax._likelihoods.restricted import Restricted
from bsjax._likelihoods.vecchia.base import Vecchia
from bsjax._likelihoods.vecchia.likelihood import set_up_vecchia
from bsjax._likelihoods.whittle.likelihood import count_aliases
from bsjax._limits import check_dense
from bsjax._linalg.arrays import concrete, nan_unless, with_precision
from bsjax._linalg.portable import library_for, on_device, on_host, setting
from bsjax._results.assembly import Outcome, assemble
from bsjax._results.fit import Fit


def _restricted(prepared: Prepared, options: Options) -> Restricted:
    """The likelihood of replicates, or of data whose mean varies."""
    data = prepared.data
    with setting(jnp, data.dtype):
        xp = library_for(data, prepared.terms)
        own = on_host(data) if xp is np else dataclasses.replace(on_host(data), values=data.values)
        own, (scale, axes) = in_own_units(own, not data.has_uniform_noise)
        own = own if xp is np else dataclasses.replace(own, values=jnp.asarray(own.values))
        objective = prepared.objective(own, prepared.terms, scale, options, 0.0, is_exact=True)
        return on_device(Restricted(objective, scale, axes, options.learn_noise), data.dtype)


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


def fit_given(
    records: Records, kernel: Kernel, options: Options, report: Callable[[Any, Any], None]
) -> Fit:
    """Fit the coefficients of the kernel's basis."""
    dtype = working_precision(kernel, records.data, records.noise)
    prepared = prepare(records, options, dtype, not kernel.real)
    data, options = prepared.data, options.settled(prepared.data, records.layout, False)
    is_restricted = records.layout.form != ONE or (prepared.mean.varies and not options.is_whittle)
    if options.method == "gaussian" and not is_restricted:
        exact_solver(data)  # refuses too large a matrix
    if not options.taper and data.ndim == 1 and not data.has_uniform_noise:
        data = data.as_points()  # a periodogram would average the noise, and misguide the fit

    check_dense(kernel._basis.size, 4 * kernel._basis.size, "Fit fewer B-splines.")
    kernel = jax.tree.map(lambda leaf: with_precision(leaf, dtype), kernel)
    is_sound: Any = data.most_missing is not None or is_informative(data)
    if not options.learn_noise:
        is_sound &= check_basis(kernel, data, at_fourier=options.method == "whittle")
    if not concrete(is_sound):  # what could not raise must not look like a result
        data = eqx.tree_at(lambda old: old.values, data, nan_unless(is_sound, data.values))

    solver: Restricted | Vecchia | None = None
    if is_restricted:
        solver = _restricted(prepared._replace(data=data), options)
        options = dataclasses.replace(options, taper=())  # the solver holds it
    elif options.method == "vecchia":
        solver = set_up_vecchia(data, options.neighbours)
    aliases = count_aliases(kernel, data) if options.method == "whittle" else None
    options = dataclasses.replace(options, aliases=aliases).for_compiling(dtype)
    guiding = data.spread_out()
    part = guide_at_points(guiding) if data.spacing is None else None
    coordinates, state, fitted, noise, scalars = run(
        kernel, guiding, options, (solver, part), report
    )

    vector, weights = state.search.point.vector, state.preconditioner.weights
    change = residuals = None
    if isinstance(solver, Restricted):
        counts = with_precision(prepared.counts, dtype)
        value, change, residuals = _at_optimum(solver, coordinates, vector, counts)
        scalars["log_likelihood"] = value + 0 * scalars["log_likelihood"]  # NaN stays NaN
    options = dataclasses.replace(options, optimizer=None)  # or the fit could not be pickled
    solution = Solution(options, part, coordinates, vector, weights, residuals)
    noise = noise if options.learn_noise else data.noise
    outcome = Outcome(solution, data.with_noise(noise), fitted, noise, scalars, change)
    return assemble(records, prepared, options, outcome)
