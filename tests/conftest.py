"""Settings for the whole suite."""

import gc
import importlib.metadata
import os
import pathlib
import time

# Most of the suite's time is compilation. These flags cut it to a third; releases of
# jaxlib after 0.10 abort on the fusion flag.
_FLAGS = ["--xla_backend_optimization_level=0", os.environ.get("XLA_FLAGS", "")]
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join(_FLAGS)
# Idle BLAS threads spin, which starves the other test process.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import hypothesis  # noqa: E402
import jax  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
hypothesis.settings.register_profile(
    "quick", max_examples=20, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")
gc.set_threshold(200_000, 50, 100)  # tracing makes many objects and little garbage
_MAPS = pathlib.Path("/proc/self/maps")


@pytest.fixture
def float32():
    """JAX's default mode, in which there is no float64."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(scope="session")
def data_folder():
    """The folder of real data sets."""
    folder = os.environ.get("BSJAX_TEST_DATA")
    if not folder:
        pytest.skip("BSJAX_TEST_DATA does not name a folder of real data")
    return pathlib.Path(folder)


@pytest.fixture(autouse=True)
def _release_compiled_code():
    """Each compiled program holds memory maps, of which Linux allows a process 65,530.

    Counting them takes longer than a quick test, so only a test that took time is followed by it.
    """
    start = time.monotonic()
    yield
    may_have_compiled = time.monotonic() - start > 0.5
    if may_have_compiled and _MAPS.exists() and _MAPS.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
