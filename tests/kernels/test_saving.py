"""Saving and loading kernels: round trips, old file versions and damaged files."""

import io
import os
import pathlib
import pickle
import tracemalloc
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

import bsjax

FIXTURES = pathlib.Path(__file__).parents[1] / "fixtures"
KNOTS = np.array([0, 0.125, 0.25, 0.5])
AXES = (np.array([-0.5, -0.25, 0, 0.25, 0.5]), np.array([0, 0.25, 0.5]))
MATRICES = np.array([[[2, 1 - 1j], [1 + 1j, 3]], [[1, 0.5j], [-0.5j, 4]]])
BOX = [0.3, 0.3], [0.4, 0.4]


def spline(coefficients=(2.0, 0.0), knots=KNOTS):
    return bsjax.SplineKernel(knots, np.array(coefficients), degree=1)


def tensor(**options):
    return bsjax.TensorProductKernel(AXES, degree=(1, 0), **options)


def jostled(kernel):
    """The kernel with random leaves, as after training: any codes, and unsorted knots."""
    rng = np.random.default_rng(0)
    return jax.tree.map(lambda leaf: jnp.asarray(rng.normal(size=leaf.shape)), kernel)


def repeated_knots():
    knots = np.array([0, 0, 0.25, 0.5, 0.5])
    return bsjax.HierarchicalKernel(bsjax.TensorProductKernel((knots,), degree=1)).refine(0, 0.1)


KERNELS = {
    "spline": spline,
    "float32": lambda: bsjax.SplineKernel(np.float32(KNOTS), degree=1),
    "complex": lambda: bsjax.SplineKernel(KNOTS, degree=2, real=False),
    "learnt knots": lambda: jostled(spline()),
    "one channel": lambda: bsjax.MultivariateKernel(KNOTS, degree=1, channels=1),
    "delays": lambda: bsjax.MultivariateKernel(KNOTS, MATRICES, degree=1, delays=[0, 1.5]),
    "no lag": lambda: jostled(
        bsjax.MultivariateKernel(KNOTS, degree=1, channels=2, lead_lag=False)
    ),
    "tensor": tensor,
    "complex field": lambda: jostled(tensor(channels=2, real=False)),
    "unrefined": lambda: bsjax.TMeshKernel(tensor()),
    "hierarchy": lambda: jostled(bsjax.HierarchicalKernel(tensor()).refine(*BOX)),
    "t-mesh": lambda: bsjax.TMeshKernel(tensor(channels=2)).refine(*BOX),
    "repeated knots": repeated_knots,
}


def as_bytes(kernel):
    file = io.BytesIO()
    bsjax.save(file, kernel)
    return file.getvalue()


def from_bytes(contents):
    return bsjax.load(io.BytesIO(contents))


def assert_identical(found, expected):
    assert type(found) is type(expected)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert isinstance(a, jax.Array) and jax.typeof(a) == jax.typeof(b)
        assert np.asarray(a).tobytes() == np.asarray(b).tobytes()


def altered(name, **changes):
    """The bytes of a version 1 fixture, with arrays replaced or, for None, removed."""
    with np.load(FIXTURES / f"v1_{name}.npz") as file:
        arrays = {key: value for key, value in {**file, **changes}.items() if value is not None}
    contents = io.BytesIO()
    np.savez(contents, **arrays)
    return contents.getvalue()


@pytest.mark.parametrize("name", KERNELS)
def test_round_trip_is_exact(name, tmp_path):
    kernel = KERNELS[name]()
    bsjax.save(tmp_path / "kernel.bin", kernel)
    assert os.listdir(tmp_path) == ["kernel.bin"]
    assert_identical(bsjax.load(str(tmp_path / "kernel.bin")), kernel)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=6, max_size=6))
def test_any_leaves_survive(values):
    leaves = [jnp.asarray(np.array(values[:4])), jnp.asarray(np.reshape(values[4:], (2, 1, 1)))]
    kernel = jax.tree.unflatten(jax.tree.structure(spline()), leaves)
    assert_identical(from_bytes(as_bytes(kernel)), kernel)


@pytest.mark.parametrize("kind", [bsjax.HierarchicalKernel, bsjax.TMeshKernel])
def test_a_loaded_mesh_refines(kind):
    kernel = kind(tensor()).refine(*BOX)
    finer = from_bytes(as_bytes(kernel)).refine(*BOX)
    assert len(finer.coefficients) > len(kernel.coefficients)
    assert_identical(finer, kernel.refine(*BOX))
    assert_identical(from_bytes(as_bytes(finer)), finer)


def test_version_1_files_of_series_open():
    kernel = bsjax.load(FIXTURES / "v1_spline.npz")
    assert (type(kernel), kernel.degree, kernel.real) == (bsjax.SplineKernel, 1, True)
    assert kernel.knots.tolist() == [0, 0.125, 0.25, 0.375, 0.5]
    np.testing.assert_allclose(kernel.coefficients, [2, 0, 1e-230], rtol=1e-14, atol=1e-230)

    kernel = bsjax.load(FIXTURES / "v1_spline_float32.npz")
    assert kernel.coefficients.dtype == np.float32 and not kernel.real
    assert kernel.knots.tolist() == [-0.25, 0, 0.125, 0.25, 0.5]
    np.testing.assert_allclose(kernel.coefficients, [2, 0, 1e30], rtol=1e-6)

    kernel = bsjax.load(FIXTURES / "v1_multivariate.npz")
    assert (type(kernel), kernel.degree, kernel.channels) == (bsjax.MultivariateKernel, 1, 2)
    assert kernel.knots.tolist() == KNOTS.tolist() and kernel.delays.tolist() == [0, 1.5]
    np.testing.assert_allclose(kernel.coefficients, MATRICES, atol=1e-14)


@pytest.mark.parametrize(
    ("name", "kind", "size"),
    [
        ("tensor_product", bsjax.TensorProductKernel, 6),
        ("hierarchical", bsjax.HierarchicalKernel, 19),
        ("t_mesh", bsjax.TMeshKernel, 10),
    ],
)
def test_version_1_files_of_fields_open(name, kind, size):
    """Each file holds the spline with coefficients [[1, 2], [3, 4], [5, 6]] on AXES."""
    kernel = bsjax.load(FIXTURES / f"v1_{name}.npz")
    assert (type(kernel), kernel.degree, kernel.coefficients.size) == (kind, (1, 0), size)
    omega = [[-0.25, 0.1], [0.125, 0.1], [0.0, 0.45], [0.3125, 0.3], [0.375, 0.4], [0.25, -0.3]]
    np.testing.assert_allclose(kernel.psd(omega), [0.5, 2, 2, 2.25, 1.5, 1], rtol=1e-14)


def documented_coefficients(file):
    """Decode a file's coefficients by the formulas of docs/saving.md."""
    codes = file["codes"].astype(float)
    limit = {"float32": 64, "float64": 500}[file["codes"].dtype.name]
    z = np.einsum("imm->im", codes)
    inside = np.clip(z, -limit, limit)
    d = np.exp(inside) * np.abs(1 + z - inside)
    unit = np.eye(codes.shape[-1]) + np.tril(codes, -1)
    if file["complex_coefficients"]:
        unit = unit + 1j * np.tril(codes.swapaxes(1, 2), -1)
    return np.einsum("irk,ik,isk->irs", unit, d, unit.conj())


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("v1_*.npz")), ids=lambda path: path.stem)
def test_files_are_as_documented(path):
    kernel = bsjax.load(path)
    with np.load(path) as old, np.load(io.BytesIO(as_bytes(kernel))) as new:
        assert set(old) == set(new) and all(np.array_equal(old[key], new[key]) for key in old)
        expected = documented_coefficients(old)
        np.testing.assert_allclose(kernel.coefficients.ravel(), expected.ravel(), rtol=1e-6)


def test_a_mesh_can_be_read_without_bsjax():
    with np.load(FIXTURES / "v1_t_mesh.npz") as file:
        terms = documented_coefficients(file).ravel()
        for d, omega in enumerate([0.3125, 0.3]):
            base = np.sort(file[f"knots_{d}"])
            local_knots = np.interp(file[f"positions_{d}"], np.arange(len(base)), base)
            terms = terms * [
                np.nan_to_num(BSpline.basis_element(t, False)(omega)) for t in local_knots
            ]
    assert terms.sum() == pytest.approx(4.5)


@pytest.mark.parametrize("coefficients", [[2.0, 0.0], [1e-25, 1e-200], [1e35, 3.0]])
def test_float64_is_rounded_with_a_warning_when_x64_is_off(coefficients):
    contents = as_bytes(spline(coefficients))
    with jax.enable_x64(False):
        with pytest.warns(UserWarning, match="rounded to float32.*jax_enable_x64"):
            kernel = from_bytes(contents)
        assert {leaf.dtype.name for leaf in jax.tree.leaves(kernel)} == {"float32"}
        np.testing.assert_allclose(kernel.coefficients, np.float32(coefficients), rtol=1e-5)


def test_singular_matrices_are_rounded_too():
    matrices = np.array([[[1e-60, 1e-30j], [-1e-30j, 1]], [[1, 2j], [-2j, 4]]])
    contents = as_bytes(bsjax.MultivariateKernel(KNOTS, matrices, degree=1))
    with jax.enable_x64(False), pytest.warns(UserWarning, match="rounded"):
        np.testing.assert_allclose(from_bytes(contents).coefficients, matrices, atol=1e-5)


def test_float32_loads_exactly_when_x64_is_off(float32, recwarn):
    assert_identical(from_bytes(as_bytes(spline())), spline())
    assert not recwarn


@pytest.mark.parametrize(
    ("coefficients", "knots"),
    [
        ([1e50, 1], KNOTS),
        ([1e-40, 1e-41], KNOTS),
        ([1, 1], 1 + 1e-9 * KNOTS),
        ([1, 1], 1e50 * KNOTS),
    ],
)
def test_what_float32_cannot_hold_is_refused(coefficients, knots):
    contents = as_bytes(spline(np.float64(coefficients), knots))
    with jax.enable_x64(False), pytest.raises(ValueError, match="float32 cannot hold"):
        from_bytes(contents)


def test_damage_never_gives_another_kernel():
    contents = (FIXTURES / "v1_multivariate.npz").read_bytes()
    kernel = from_bytes(contents)
    for offset in range(0, len(contents), 3):
        with pytest.raises(ValueError, match="damaged"):
            from_bytes(contents[:offset])
        try:
            found = from_bytes(
                contents[:offset] + bytes([contents[offset] ^ 0x41]) + contents[offset + 1 :]
            )
        except ValueError as error:
            assert "damaged" in str(error) or "not a bsjax kernel" in str(error)
        else:  # the byte was one that zip files do not use, such as a date
            assert_identical(found, kernel)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("spline", {"version": 0}),
        ("spline", {"version": None}),
        ("spline", {"kind": "other"}),
        ("spline", {"kind": "t_mesh"}),
        ("spline", {"codes": None}),
        ("spline", {"codes": np.zeros((4, 1, 1))}),
        ("spline", {"codes": np.full((3, 1, 1), np.nan)}),
        ("spline", {"codes": np.zeros((3, 1, 1), np.float16)}),
        ("spline", {"codes": np.array([{}], object)}),
        ("spline", {"degrees": [-1]}),
        ("spline", {"degrees": [7]}),
        ("spline", {"delays": [1.0]}),
        ("multivariate", {"channels": 3}),
        ("hierarchical", {"split": [[0, 99, 0]]}),
        ("hierarchical", {"split": [[40, 0, 0]]}),
        ("hierarchical", {"kind": "t_mesh"}),
        ("t_mesh", {"split": np.zeros((0, 3), int)}),
    ],
)
def test_inconsistent_files_are_reported_as_damaged(name, changes):
    with pytest.raises(ValueError, match="damaged"):
        from_bytes(altered(name, **changes))


def test_foreign_newer_and_missing_files_are_refused(tmp_path):
    np.savez(tmp_path / "other.npz", data=np.array([{}], object))
    np.save(tmp_path / "array.npy", KNOTS)
    (tmp_path / "pickle").write_bytes(pickle.dumps([1]))
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=f"{path.name}' is not a bsjax kernel"):
            bsjax.load(path)
    with pytest.raises(ValueError, match="version 5, newer.*Upgrade"):
        from_bytes(altered("spline", version=5, codes=None))
    with pytest.raises(FileNotFoundError):
        bsjax.load(tmp_path / "absent")


@pytest.mark.parametrize("member", ["unused", "codes"])
def test_a_small_file_takes_little_memory(member):
    contents = io.BytesIO(altered("spline", **{member: None}))
    with (
        zipfile.ZipFile(contents, "a", zipfile.ZIP_DEFLATED) as archive,
        archive.open(f"{member}.npy", "w") as file,
    ):
        np.save(file, np.zeros(2**23))
    tracemalloc.start()
    try:
        if member == "codes":
            with pytest.raises(ValueError, match="damaged.*codes declares"):
                from_bytes(contents.getvalue())
        else:
            assert from_bytes(contents.getvalue()).degree == 1
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


def test_save_refuses_bad_kernels_and_paths(tmp_path):
    class Mine(bsjax.SplineKernel):
        pass

    path, kernel = tmp_path / "kernel.npz", spline()
    for value, error, message in [
        (KNOTS, TypeError, "must be a bsjax kernel"),
        (Mine(KNOTS, degree=1), TypeError, "subclass"),
        (jax.tree.map(lambda leaf: np.stack([leaf, leaf]), kernel), ValueError, "batch"),
        (jax.tree.map(lambda leaf: np.asarray(leaf) * np.nan, kernel), ValueError, "NaN"),
        (bsjax.partition(kernel)[0], ValueError, "combine"),
    ]:
        with pytest.raises(error, match=message):
            bsjax.save(path, value)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda kernel: bsjax.save(path, kernel))(kernel)
    for arguments in [(kernel, path), (io.StringIO(), kernel)]:
        with pytest.raises(TypeError, match="path must be"):
            bsjax.save(*arguments)
    with pytest.raises(FileNotFoundError, match="folder"):
        bsjax.save(tmp_path / "absent" / "kernel.npz", kernel)
    with pytest.raises(OSError, match="regular file"):
        bsjax.save(tmp_path, kernel)
    assert not os.listdir(tmp_path)


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError("no space")

    bsjax.save(tmp_path / "kernel.npz", spline())
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="no space"):
        bsjax.save(tmp_path / "kernel.npz", tensor())
    assert os.listdir(tmp_path) == ["kernel.npz"]
    assert_identical(bsjax.load(tmp_path / "kernel.npz"), spline())


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes and links")
def test_overwriting_keeps_links_and_permissions(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    bsjax.save(link, spline())
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o600
    assert_identical(bsjax.load(target), spline())


@pytest.mark.parametrize("method", [zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_a_member_that_would_be_inflated_all_at_once_is_refused(method, tmp_path):
    bsjax.save(tmp_path / "plain.npz", bsjax.SplineKernel([0.0, 0.5], degree=0))
    with (
        zipfile.ZipFile(tmp_path / "plain.npz") as plain,
        zipfile.ZipFile(tmp_path / "packed.npz", "w", method) as packed,
    ):
        for name in plain.namelist():
            packed.writestr(name, plain.read(name))
    with pytest.raises(ValueError, match="another method than deflate"):
        bsjax.load(tmp_path / "packed.npz")
