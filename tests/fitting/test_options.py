"""Boolean flags, unusual optimisers and broken streams are handled, or refused by name."""

import inspect
import io
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import bsjax

Y = np.random.default_rng(0).normal(size=64)
KNOTS = np.array([0, 0.25, 0.5])
KERNEL = bsjax.SplineKernel(KNOTS, degree=0)
# Every public callable that has a boolean flag, with its required arguments.
CALLS = {
    bsjax.fit: {"y": Y, "kernel": KERNEL},
    bsjax.SplineKernel: {"knots": KNOTS, "degree": 0},
    bsjax.MultivariateKernel: {"knots": KNOTS, "degree": 0, "channels": 2},
    bsjax.MultivariateKernel.from_pairs: {"pairs": {(0, 0): (KNOTS, [1, 1])}, "degree": 0},
    bsjax.TensorProductKernel: {"knots": (KNOTS, KNOTS), "degree": 0},
    bsjax.PeakKernel: {"frequency": [0.1], "width": [0.01], "variance": [1.0]},
    bsjax.partition: {"kernel": KERNEL},
    bsjax.project: {"psd_function": jnp.cos, "upper": 0.5},
    bsjax.whittle_log_likelihood: {"kernel": KERNEL, "y": Y},
    bsjax.interop.to_tinygp: {"kernel": KERNEL},
    bsjax.interop.to_gpjax: {"kernel": KERNEL},
}


def flags_of(function):
    parameters = inspect.signature(function).parameters.values()
    optional = (parameter for parameter in parameters if parameter.default is not parameter.empty)
    return [parameter.name for parameter in optional if parameter.annotation in (bool, bool | None)]


def test_every_function_with_a_flag_is_listed():
    public = [getattr(module, name) for module in (bsjax, bsjax.interop) for name in module.__all__]
    assert {member for member in public if callable(member) and flags_of(member)} <= set(CALLS)


@pytest.mark.parametrize(
    ("function", "name"), [(function, name) for function in CALLS for name in flags_of(function)]
)
def test_a_flag_that_is_no_boolean_is_refused(function, name):
    if function.__name__.startswith("to_"):
        pytest.importorskip(function.__name__.removeprefix("to_"))
    for value in ("no", "", 2, 10**30, 0.5, [True], np.array([True, False]), np.str_("no")):
        with pytest.raises(TypeError, match=f"{name} must be True or False"):
            function(**CALLS[function], **{name: value})


@pytest.mark.parametrize("kind", [bool, int, np.bool_, np.int64, np.array, jnp.array])
def test_booleans_of_any_library_and_zero_and_one_are_flags(kind):
    for value in (False, True):
        assert bsjax.SplineKernel(KNOTS, degree=0, real=kind(value)).real is value


def test_the_sam_optimiser_is_refused_by_name():
    sam = optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01))
    for optimizer in (sam, optax.chain(optax.clip(1.0), sam)):
        with pytest.raises(TypeError, match="cannot be Optax's sam"):
            bsjax.fit(Y, KERNEL, optimizer=optimizer)


class BrokenPipe(io.StringIO):
    def write(self, _):
        raise BrokenPipeError


@pytest.mark.parametrize("progress", [None, True, False])
def test_a_fit_works_with_a_closed_or_missing_stderr(progress, monkeypatch):
    closed = io.StringIO()
    closed.close()
    for stream in (closed, BrokenPipe(), None):
        monkeypatch.setattr(sys, "stderr", stream)
        assert bsjax.fit(Y, progress=progress).converged


@pytest.mark.parametrize("kernel", [None, KERNEL])
@pytest.mark.parametrize(
    "y", [Y[:50, None], list(Y[:50, None]), np.where(np.eye(8), Y[:8], np.nan), Y[:3, None]]
)
def test_records_of_one_value_are_refused(y, kernel):
    with pytest.raises(ValueError, match="records of one value hold no lag"):
        bsjax.fit(y, kernel, replicates=True)


@pytest.mark.parametrize("channels", [(), (2,)])
def test_a_batch_of_peaks_has_a_count_for_each(channels):
    def peaks(count):
        used = 1.0 * (jnp.arange(3) < count)
        variance = jnp.broadcast_to(used.reshape(3, *(1 for _ in channels)), (3, *channels))
        return bsjax.Peaks(used, used, variance, used, False, probability=used, rival=used)

    assert jax.vmap(peaks)(jnp.array([2, 0, 3, 1])).count.tolist() == [2, 0, 3, 1]
    assert peaks(2).count == 2
