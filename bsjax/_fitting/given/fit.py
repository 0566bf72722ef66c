"""The fit of a given kernel, in JAX with automatic derivatives and Optax, on the data's device."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from bsjax._data.checks import nan_unless_informative
from bsjax._data.noise import Noise
from bsjax._data.observations import Observations
from bsjax._data.units import standardised
from bsjax._fitting.given import steps
from bsjax._fitting.given.checks import check_basis
from bsjax._fitting.given.covariance import KernelOptimum, covariance_roots
from bsjax._fitting.given.parameters import Parameterisation
from bsjax._fitting.given.problem import Problem, set_up
from bsjax._fitting.given.proxy import proxy_at_points
from bsjax._fitting.options import KernelOptions
from bsjax._kernels import flat
from bsjax._kernels.kernel import Kernel
from bsjax._likelihoods.basis_tables import StepsTable, steps_table
from bsjax._likelihoods.checks import suited_to
from bsjax._likelihoods.choose import Method, MethodArguments, choose_method
from bsjax._likelihoods.interface import Likelihood, ResidualSpectrum, RestrictedLikelihood
from bsjax._likelihoods.network.anchored import Anchored
from bsjax._likelihoods.network.base import Network
from bsjax._likelihoods.set_up import LIKELIHOODS, likelihood_for
from bsjax._likelihoods.vecchia.base import Vecchia
from bsjax._likelihoods.whittle.expected import count_aliases
from bsjax._likelihoods.whittle.likelihood import Whittle
from bsjax._limits import MAX_FITTED_SPLINES, check_size
from bsjax._linalg.arrays import is_concrete, nan_unless, with_precision
from bsjax._linalg.compiling import quickly_compiled
from bsjax._linalg.portable import library_for, on_device, on_host, setting
from bsjax._results.assembly import assemble
from bsjax._results.diagnostics import whiteness
from bsjax._results.fit import Fit
from bsjax._results.kernel_map import KernelMap
from bsjax._results.posterior import Estimated, Posterior


@quickly_compiled
def _begin(
    kernel: Kernel,
    likelihood: Likelihood,
    options: KernelOptions,
    method: Method,
    data: Observations,
    point_proxy: Vecchia | Network | Anchored | None,
    basis_table: StepsTable | None,
) -> tuple[Problem, steps.State]:
    """Set up the problem of fitting a user's kernel, and the optimisation loop's first state.

    `data` and `point_proxy` (a cheap likelihood for off-grid data) serve only for the starting
    values and the Hessian's estimate. `basis_table` has the B-splines' ACFs, if precomputed.
    """
    problem, start = set_up(kernel, likelihood, options, method, data, point_proxy, basis_table)
    smoothing = 1.0 if options.smoothing is None else options.smoothing
    return problem, steps.begin(problem, options.optimizer, start, smoothing)


_advance = quickly_compiled(steps.advance)


def _optimise(
    problem: Problem, state: steps.State, options: KernelOptions, report: Callable[[Any, Any], None]
) -> steps.State:
    """Run the optimisation loop until it is done, and return its last state.

    Outside a trace the loop runs in Python, so that it can report progress and be interrupted.
    """
    advance = functools.partial(_advance, problem, options.optimizer, options.max_steps)
    if not is_concrete(problem, state, options.max_steps):
        return jax.lax.while_loop(lambda state: ~state.is_done, advance, state)
    while not state.is_done:
        state = advance(state)
        report(state.steps, state.search.point.log_likelihood)
    return state


@quickly_compiled
def _plain_whittle_value(problem: Problem, vector: Float[Array, "P"]) -> Float[Array, ""]:
    """Return the Whittle log-likelihood to report, in which each observation counts once.

    The fit itself weights the likelihood down, for the variance that a taper adds.
    """
    assert isinstance(problem.likelihood, Whittle)
    return problem.likelihood.untempered().log_likelihood(*problem.model(vector))


@quickly_compiled
def _restricted_results(
    problem: Problem, vector: Float[Array, "P"], counts: Array
) -> tuple[Float[Array, ""], tuple[Array, Array], ResidualSpectrum]:
    """Evaluate a restricted (REML) likelihood at the optimum, for the results of the fit.

    Return the ordinary log-likelihood in the user's units; the correction to the mean that was
    subtracted beforehand, as coefficients with their covariance; and the residuals' periodogram
    over its expectation. `counts` is the number of observed values in each channel.
    """
    likelihood = problem.likelihood
    assert isinstance(likelihood, RestrictedLikelihood)
    scale = likelihood.data.units.values
    spectrum, noise = problem.model(vector)
    with setting(jnp, vector.dtype):
        acf = likelihood.acf(spectrum).astype(likelihood.data.values.dtype)
        evaluation = likelihood.evaluate(acf, noise)
        value = evaluation.estimate.log_likelihood - likelihood.data.log_jacobian(counts)
        return value, evaluation.estimate.scaled(scale), likelihood.residual_spectrum(evaluation)


@quickly_compiled
def _finish(
    coordinates: Parameterisation, state: steps.State, log_likelihood: Array, mean_parameters: int
) -> tuple[Kernel, Float[Array, "M"], dict[str, Any]]:
    """Return the fitted kernel, the estimated noise, and the scalar fields of a `Fit`.

    The fields come as a dict of `log_likelihood`, `converged`, `steps`, `smoothing` and
    `degrees_of_freedom`. The kernel, noise and log-likelihood are NaN if the fit failed.
    `mean_parameters` is the number of the mean's estimated coefficients, which count among the
    degrees of freedom.
    """
    point = state.search.point
    smoothing = state.preconditioner.weights
    # Under a trace bad data cannot raise an error, so their results are made NaN.
    is_valid = jnp.isfinite(point.log_likelihood) & jnp.all(smoothing >= 0)
    freedom = state.preconditioner.degrees_of_freedom
    if coordinates.roughness is None:
        freedom = jnp.full_like(freedom, flat.free_parameter_count(coordinates.kernel))
    is_pair = len(smoothing) > 1 and coordinates.roughness is not None
    scalars = {
        "log_likelihood": nan_unless(is_valid, log_likelihood),
        "converged": state.converged & is_valid,
        "steps": state.steps,
        "smoothing": smoothing if is_pair else smoothing[0],
        "degrees_of_freedom": freedom + (coordinates.extra_size + mean_parameters),
    }
    return *coordinates.result(nan_unless(is_valid, point.vector)), scalars


def _with_method(
    data: Observations, kernel: Kernel, arguments: MethodArguments, learn_noise: bool
) -> tuple[Observations, Method]:
    """Choose the likelihood for fitting a user's kernel. Return the prepared data and the method.

    Raise if the kernel has no or too many basis functions, or leaves a grid's frequency without
    power when there is no noise. Under a JAX trace the last makes the data NaN instead. A grid
    whose noise varies may be returned as scattered points.
    """
    method = choose_method(data, arguments, is_automatic=False)
    if method.name == "whittle" and not method.is_restricted:
        method = dataclasses.replace(method, aliases=count_aliases(kernel, data))
    is_weighted = data.noise.label_count or (data.ndim == 1 and not data.noise.is_uniform)
    if is_weighted and not LIKELIHOODS[method.name].needs_grid:
        data = data.as_points()  # a periodogram would average the noise, and mislead the start
    count = flat.coefficient_count(kernel)
    if not count:
        raise ValueError("kernel has no peaks and no B-splines, so there is nothing to fit.")
    check_size("kernel has {} B-splines", count, MAX_FITTED_SPLINES, "Fit fewer B-splines.")
    has_power = learn_noise or check_basis(kernel, data, at_fourier=method.name == "whittle")
    return nan_unless_informative(data, has_power), method


def _likelihood_on_device(data: Observations, method: Method) -> Likelihood:
    """Set up the likelihood that `method` names, with its arrays on the device.

    A restricted (REML) likelihood is first set up on the host, as far as the data are concrete.
    """
    if not method.is_restricted:
        return likelihood_for(data, method)
    with setting(jnp, data.precision):
        host = data.on_host(data.precision)
        host = host.replace(values=library_for(data.without_frame()).asarray(host.values))
        standard = standardised(host, is_weighted=not data.noise.is_uniform)
        return on_device(likelihood_for(standard, method), data.precision)


def fit_given(
    data: Observations,
    kernel: Kernel,
    arguments: MethodArguments,
    options: KernelOptions,
    report: Callable[[Any, Any], None],
) -> Fit:
    """Fit a given kernel's coefficients to centred data, and return the `Fit`.

    `report(steps, log_likelihood)` is called as the optimiser goes on, except under a trace.
    """
    dtype = data.precision
    kernel = jax.tree.map(lambda leaf: with_precision(leaf, dtype), kernel)
    options = dataclasses.replace(
        options, max_steps=on_device(options.max_steps, dtype).astype(jnp.int32)
    )
    options = on_device(options, dtype)
    data = suited_to(kernel, data).on_device()
    data, method = _with_method(data, kernel, arguments, options.learn_noise)

    likelihood = _likelihood_on_device(data, method)
    one_record = data.replace(terms=None).spread_out()  # for the start and the curvature
    point_proxy = proxy_at_points(one_record) if data.spacing is None else None
    basis_table = None if options.learn_knots else steps_table(kernel, one_record)
    problem, state = _begin(
        kernel, likelihood, options, method, one_record, point_proxy, basis_table
    )
    state = _optimise(problem, state, options, report)

    vector = state.search.point.vector
    value = state.search.point.log_likelihood
    mean_change = residuals = None
    if method.is_restricted:
        counts = with_precision(data.counts(), dtype)
        value, mean_change, residuals = _restricted_results(problem, vector, counts)
    elif method.is_whittle:
        value = _plain_whittle_value(problem, vector)
    fitted, noise, scalars = _finish(problem.coordinates, state, value, data.mean_parameters)

    optimum = KernelOptimum(
        coordinates=problem.coordinates,
        vector=vector,
        weights=state.preconditioner.weights,
        method=method,
        point_proxy=point_proxy,
    )
    freedom = scalars["degrees_of_freedom"]
    posterior = Posterior(
        parameter_map=KernelMap(),
        roots=Partial(covariance_roots, optimum),
        peaks=None,
        whiteness=None if residuals is None else whiteness(residuals, freedom, data),
        size=len(vector),
        method=method.name,
        estimated=Estimated(options.learn_noise, options.smoothing is None),
        is_automatic=False,
    )
    if options.learn_noise:
        data = data.replace(noise=on_host(data.noise).plus(on_host(noise)))
    reported = Noise(noise) if data.noise.label_count else data.noise
    return Fit(**assemble(data, posterior, mean_change, kernel=fitted, noise=reported, **scalars))
