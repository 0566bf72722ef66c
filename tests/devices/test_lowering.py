"""Programs lower for CUDA in float32 with no host callback. These tests need no GPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bsjax
from bsjax._linalg.turns import one_by_one

KNOTS = np.linspace(-0.75, 0.75, 7, dtype=np.float32)
KERNELS = {
    "series": lambda: bsjax.SplineKernel(KNOTS, degree=1),
    "channels": lambda: bsjax.MultivariateKernel(KNOTS, degree=1, delays=np.float32([0, 1])),
    "complex": lambda: bsjax.SplineKernel(KNOTS, degree=1, real=False),
    "field": lambda: bsjax.HierarchicalKernel(bsjax.TensorProductKernel((KNOTS, KNOTS), degree=1)),
}
KEY = jax.random.key(0)
# Each function takes a kernel k, gridded data y, and points x with their data z.
PATHS = {
    "acf": lambda k, y, x, z: k.acf(jnp.repeat(x, 512, 0)),  # enough lags to use the ACF table
    "acf_grid": lambda k, y, x, z: k.acf_grid((2048,) * k.ndim),
    "psd": lambda k, y, x, z: k.psd(x),
    "gram": lambda k, y, x, z: k.gram(x),
    "toeplitz": lambda k, y, x, z: bsjax.gaussian_log_likelihood(k, y),
    "many_gaps": lambda k, y, x, z: bsjax.gaussian_log_likelihood(k, y, gap_neighbours=16),
    "dense": lambda k, y, x, z: bsjax.gaussian_log_likelihood(k, z, x=x, noise=0.1),
    "whittle": lambda k, y, x, z: bsjax.whittle_log_likelihood(k, y, debiased=False),
    "debiased": lambda k, y, x, z: bsjax.whittle_log_likelihood(k, y, taper="tukey"),
    "vecchia": lambda k, y, x, z: bsjax.vecchia_log_likelihood(k, z, x=x, noise=0.1, neighbours=4),
    "sample": lambda k, y, x, z: bsjax.sample(KEY, k, y.shape[: k.ndim]),
    "sample_points": lambda k, y, x, z: bsjax.sample(KEY, k, x=x, noise=0.1),
    "predict": lambda k, y, x, z: bsjax.predict(k, y, x, noise=0.1),
    "predict_points": lambda k, y, x, z: bsjax.predict(k, z, x, x=x, noise=0.1),
}
CASES = [("series", path) for path in PATHS]
CASES += [("channels", path) for path in ["acf", "toeplitz"]]
CASES += [("complex", "toeplitz")]
CASES += [("field", path) for path in ["acf", "acf_grid", "debiased"]]
FITS = {
    "automatic": lambda k, y, x, z: bsjax.fit(y),
    "vecchia": lambda k, y, x, z: bsjax.fit(z, k, x=x, method="vecchia", learn_knots=True),
}


def arguments(name):
    """The named kernel, and the shapes of y, x and z for the functions in `PATHS`."""
    kernel = KERNELS[name]()
    channels = (kernel.channels,) if kernel.channels else ()
    grid, points = ((600,), (64,)) if kernel.ndim == 1 else ((8, 8), (64, 2))
    dtype = np.float32 if kernel.real else np.complex64
    return (
        kernel,
        jax.ShapeDtypeStruct(grid + channels, dtype),
        jax.ShapeDtypeStruct(points, np.float32),
        jax.ShapeDtypeStruct((64, *channels), dtype),
    )


def assert_lowers_for_cuda(function, *args):
    """Assert that `function` lowers with no host call and no float64 array, though x64 is on.

    Every matrix product must ask for the highest precision, or a GPU keeps only three digits.
    """
    leaves, tree = jax.tree.flatten(args)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*tree.unflatten(leaves))))
    exported = jax.export.export(flat, platforms=["cuda"])(*leaves)
    text = exported.mlir_module()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert not [name for name in targets if "callback" in name or "lapack" in name]
    assert not re.search(r"stablehlo\.(infeed|outfeed|send|recv)\b", text)
    results = {aval.dtype.name for aval in exported.out_avals}
    assert results & {"float32", "complex64"} and not results & {"float64", "complex128"}
    # Python's own numbers enter as float64 scalars, to which `vmap` may give an axis of one.
    assert set(re.findall(r"tensor<((?:\d+x)+)(?:f64|complex<f64>)>", text)) <= {"1x"}
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*f32.*", text)
    assert not [product for product in products if "HIGHEST" not in product]
    return text


@pytest.mark.parametrize(("kernel", "path"), CASES)
def test_value_and_gradient_lower_for_cuda_in_float32(kernel, path):
    def with_gradient(kernel, *data):
        value, pull_back = jax.vjp(lambda kernel: PATHS[path](kernel, *data), kernel)
        return value, pull_back(value)

    assert_lowers_for_cuda(with_gradient, *arguments(kernel))


def test_prediction_on_a_large_field_lowers_for_cuda_in_float32():
    kernel, _, x, _ = arguments("field")
    y = jax.ShapeDtypeStruct((100, 90), np.float32)
    assert_lowers_for_cuda(lambda k, y, x: bsjax.predict(k, y, x, noise=0.1), kernel, y, x)


@pytest.mark.parametrize("name", ["series", "field"])
def test_neighbour_search_lowers_in_float32_for_points_beyond_its_precision(name):
    kernel, _, x, z = arguments(name)
    points = np.random.default_rng(0).integers(0, 10**9, x.shape)
    points[1] = points[0] + 1

    def calls(kernel, z):
        options = {"x": points, "noise": 0.1, "neighbours": 4}
        return (
            bsjax.vecchia_log_likelihood(kernel, z, **options),
            bsjax.predict(kernel, z, points[:5] + 2, **options),
        )

    assert_lowers_for_cuda(calls, kernel, z)


@pytest.mark.parametrize("path", ["sample", "sample_points"])
@pytest.mark.parametrize("name", ["series", "field"])
def test_sampling_has_no_nondeterministic_scatter_add(name, path):
    def adds_at_repeated_indices(function, *args):
        text = assert_lowers_for_cuda(function, *args)
        scatters = re.findall(r'"stablehlo\.scatter".*?stablehlo\.return', text, re.DOTALL)
        # Integers add up to the same in any order.
        sums = [scatter for scatter in scatters if re.search(r"stablehlo\.add.*f32", scatter)]
        return any("unique_indices = true" not in scatter for scatter in sums)

    assert adds_at_repeated_indices(lambda x: x.at[np.int32([0, 0])].add(x), np.ones(2, np.float32))
    assert not adds_at_repeated_indices(PATHS[path], *arguments(name))


def test_one_by_one_loops_over_a_batch_on_cpu_but_not_on_cuda():
    """The choice waits until lowering, since a program can be exported for another machine."""

    def doubled(x):
        return one_by_one(jnp, x.dtype, lambda member: 2 * member, x)

    def has_loop(platform):
        exported = jax.export.export(jax.jit(jax.vmap(doubled)), platforms=[platform])
        return "stablehlo.while" in exported(np.ones((3, 2), np.float32)).mlir_module()

    assert has_loop("cpu") and not has_loop("cuda")
    x = np.arange(24.0).reshape(2, 3, 4)
    for is_disabled in (False, True):
        with jax.disable_jit(is_disabled):
            np.testing.assert_array_equal(jax.vmap(jax.vmap(doubled), 1, 1)(x), 2 * x)


def test_a_batch_of_any_size_can_be_exported():
    kernel = KERNELS["series"]()
    x = np.arange(5, dtype=np.float32)

    def predict(scale):
        return bsjax.predict(scale * kernel, np.sin(x), [0.5], x=x, noise=0.1).mean

    any_batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b"), np.float32)
    exported = jax.export.export(jax.jit(jax.vmap(predict)))(any_batch)
    scales = np.float32([1, 2, 3])
    np.testing.assert_allclose(exported.call(scales), list(map(predict, scales)), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_fit_lowers_for_cuda_in_float32(name):
    assert_lowers_for_cuda(FITS[name], *arguments("series"))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jax.pure_callback(np.sin, x, x),
        lambda x: (x * np.ones(2)).astype(x.dtype),
        lambda x: x @ x,
    ],
    ids=["callback", "float64", "rounded product"],
)
def test_the_lowering_check_catches_callbacks_float64_and_low_precision(function):
    with pytest.raises((AssertionError, NotImplementedError, ValueError)):
        assert_lowers_for_cuda(function, np.ones(2, np.float32))


@pytest.mark.slow
def test_one_jitted_fit_lowers_in_both_precisions():
    fit = jax.jit(lambda y: bsjax.fit(y).log_likelihood)
    for dtype in (np.float64, np.float32):
        assert fit.lower(np.zeros(40, dtype)).out_info.dtype == dtype
