"""Sharding over forced CPU devices, and over two processes on the loopback interface.

Devices are fixed when JAX starts, so this file runs itself as a script, which reports in JSON.
"""

import json
import os
import re
import socket
import subprocess
import sys
import traceback

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import bsjax

pytestmark = pytest.mark.slow

DEVICES = 4
LAGS = 2**16
HOST_CALL = r'custom_call_target="\w*callback|\b(?:outfeed|send)\('
KNOTS = np.linspace(-0.75, 0.75, 7)


def series():
    return bsjax.SplineKernel(KNOTS, np.arange(1.0, 6), degree=1)


def field():
    return bsjax.TensorProductKernel((KNOTS, KNOTS), np.arange(1.0, 26).reshape(5, 5), degree=1)


def uniform(*shape):
    return np.random.default_rng(0).uniform(-20, 20, shape)


def fit_each(kernel, ys):
    def fit_one(y):
        fit = bsjax.fit(y, kernel, method="whittle")
        return fit.kernel.psd(KNOTS[3:6]) * fit.converged

    return jax.vmap(fit_one)(ys)


def fit_by_shard(kernel, ys):
    mesh, rows = jax.typeof(ys).sharding.mesh, PartitionSpec("devices")
    in_specs = (PartitionSpec(), rows)
    return jax.shard_map(fit_each, mesh=mesh, in_specs=in_specs, out_specs=rows, check_vma=False)(
        kernel, ys
    )


def predict_each(kernel, scales):
    """Each member of the batch has a matrix of its own to factorise."""
    x = uniform(40)

    def predict_one(scale):
        return bsjax.predict(scale[0] ** 2 * kernel, np.sin(x), [0.5], x=x, noise=0.1).mean

    return jax.vmap(predict_one)(scales)


def acf_gradient(kernel, tau):
    gradient = jax.grad(lambda kernel: kernel.acf(tau).sum())(kernel)
    return jax.tree.leaves(gradient)[-1].ravel()[:DEVICES]


# name: the function, its kernel, and the shape of its sharded argument if it has one.
CASES = {
    "acf": (lambda k, tau: k.acf(tau), series, (LAGS,)),
    "acf_gradient": (acf_gradient, series, (LAGS,)),
    "acf_2d": (lambda k, tau: k.acf(tau), field, (LAGS, 2)),
    "psd": (lambda k, omega: k.psd(omega / 20), series, (LAGS,)),
    "acf_grid": (lambda k: k.acf_grid(LAGS), series, None),
    "acf_grid_prime": (lambda k: k.acf_grid(4 * 16381, 0.5, -9000.0), series, None),
    "acf_grid_2d": (lambda k: k.acf_grid((256, 256)), field, None),
    "predictions": (predict_each, series, (64, 1)),
    "fits": (fit_each, series, (44, 64)),
    "fits_by_shard": (fit_by_shard, series, (44, 64)),
}
ONE_PROCESS = [(name, "Explicit") for name in CASES if name != "fits_by_shard"]
ONE_PROCESS += [
    (name, "Auto") for name in ["acf", "acf_grid", "acf_grid_2d", "predictions", "fits"]
]
TWO_PROCESSES = [("acf", "Explicit"), ("acf_grid", "Auto"), ("fits_by_shard", "Explicit")]
REPLICATES = [("Explicit", True), ("Auto", False)]
# Each function takes a kernel and one series.
INFERENCE = {
    "gaussian": bsjax.gaussian_log_likelihood,
    "whittle": bsjax.whittle_log_likelihood,
    "vecchia": lambda k, y: bsjax.vecchia_log_likelihood(k, y, x=np.arange(200.0), neighbours=2),
    "predict": lambda k, y: bsjax.predict(k, y, [0.5]),
}


def compile_case(name, sharding):
    function, kernel, shape = CASES[name]
    args = [kernel()]
    if shape:
        args.append(jax.make_array_from_callback(shape, sharding, uniform(*shape).__getitem__))
    # Only a grid, which has no sharded argument, or a sum is told where its result goes.
    options = {} if shape and name != "acf_gradient" else {"out_shardings": sharding}
    program = jax.jit(function, **options).lower(*args).compile()
    args = jax.device_put(tuple(args), program.input_shardings[0])
    with jax.transfer_guard("disallow_explicit"):
        return program, jax.block_until_ready(program(*args))


def on_one_device(name, folder):
    """A case's result and memory on one device, cached in `folder` for later runs."""
    name = name.removesuffix("_by_shard")
    path = os.path.join(folder, f"{name}.npz")
    if not os.path.exists(path):
        program, result = compile_case(name, jax.device_put(0.0).sharding)
        np.savez(path, result=result, memory=memory(program))
    with np.load(path) as file:
        return file["result"], int(file["memory"])


def split_rows(axis_type):
    mesh = jax.make_mesh((DEVICES,), ("devices",), axis_types=(AxisType[axis_type],))
    return NamedSharding(mesh, PartitionSpec("devices"))


def memory(program):
    sizes = program.memory_analysis()
    return sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + sizes.output_size_in_bytes


def measure(name, axis_type, folder):
    program, result = compile_case(name, split_rows(axis_type))
    (expected, whole), shards = on_one_device(name, folder), result.addressable_shards
    return {
        "error": max(np.abs(s.data - expected[s.index]).max().item() for s in shards),
        "scale": np.abs(expected).max().item(),
        "share": max(s.data.size for s in shards) / result.size,
        "host_calls": re.findall(HOST_CALL, program.as_text()),
        "memory": memory(program) / whole,
        "gathers": re.findall(r' all-gather\((?:.*op_name="[^"]*?(\w*)")?', program.as_text()),
    }


def fit_replicates(axis_type, is_automatic):
    """Compare a fit of trials that are split between devices with the same fit on one device."""
    ys = np.cumsum(uniform(2400, 60), 1)[:, 20:] + np.arange(40.0)
    split = jax.make_array_from_callback(ys.shape, split_rows(axis_type), ys.__getitem__)
    kernel = None if is_automatic else series()

    def run(y):
        return bsjax.fit(y, kernel, replicates=True, trend=1, method="gaussian", progress=False)

    def answers(fit):
        parts = (
            fit.kernel.acf(np.arange(3.0)),
            fit.regression.coefficients,
            fit.log_likelihood[None],
        )
        return np.concatenate([*parts, *fit.predict([40.0], replicate=2000)])

    report = {}
    if is_automatic:
        fit = run(split)
    else:
        program = jax.jit(run).lower(split).compile()
        fit, text = program(split), program.as_text()
        shapes = [json.loads(dimensions) for dimensions in re.findall(r"[fc]\d+(\[[\d,]+\])", text)]
        report["whole arrays"] = [shape for shape in shapes if {len(ys), ys.size} & set(shape)]
    held = [leaf.addressable_shards[0].data.size for leaf in jax.tree.leaves(fit)]
    error = np.abs(answers(fit) / answers(run(ys)) - 1).max().item()
    return report | {"error": error, "largest held": max(held) / ys.size}


def trace_inference(name):
    ys = jax.ShapeDtypeStruct((8, 200), float, sharding=split_rows("Explicit"))
    result = jax.jit(jax.vmap(INFERENCE[name], (None, 0))).eval_shape(series(), ys)
    return jax.tree.leaves(result)[0].sharding.spec[0]


def compiler_gathers_for_fft():
    rows = jax.ShapeDtypeStruct((8, 8), complex, sharding=split_rows("Auto"))
    return "all-gather" in jax.jit(jax.numpy.fft.fft).lower(rows).compile().as_text()


def attempt(function, *args):
    try:
        return function(*args)
    except Exception:
        return traceback.format_exc()


def main(folder, process=None, port=None):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", DEVICES if process is None else DEVICES // 2)
    if process is None:
        cases, report = ONE_PROCESS, {name: attempt(trace_inference, name) for name in INFERENCE}
        report["gathers for fft"] = compiler_gathers_for_fft()
    else:
        cases, report = TWO_PROCESSES, {}
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(process),
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
            initialization_timeout=120,
        )
    report |= {" ".join(case): attempt(measure, *case, folder) for case in cases}
    for case in REPLICATES[: 2 if process is None else 1]:
        report[f"replicates {case[0]}"] = attempt(fit_replicates, *case)
    print("REPORT", json.dumps(report), flush=True)


def run(folder, *argument_lists):
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment["JAX_PLATFORMS"] = "cpu"
    logs, processes = (
        [folder / f"{i}_of_{len(argument_lists)}.log" for i in range(len(argument_lists))],
        [],
    )
    try:
        for log, arguments in zip(logs, argument_lists, strict=True):
            with log.open("w") as file:
                command = [sys.executable, "-P", __file__, folder, *arguments]
                processes.append(
                    subprocess.Popen(command, env=environment, stdout=file, stderr=file)
                )
        for log, process in zip(logs, processes, strict=True):
            assert process.wait(600) == 0, log.read_text()
    finally:
        for process in processes:
            process.kill()
            process.wait()
    return [json.loads(re.search(r"REPORT (.*)", log.read_text())[1]) for log in logs]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("devices")


@pytest.fixture(scope="module")
def one_process(folder):
    return run(folder, [])[0]


@pytest.fixture(scope="module")
def two_processes(folder, one_process):
    # The CPU collectives listen on the address of the machine's name, with no setting for it.
    try:
        is_local = socket.gethostbyname(socket.gethostname()).startswith("127.")
    except OSError:
        is_local = False
    if not is_local:
        pytest.skip("this machine's name is not a loopback address")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    return run(folder, ["0", port], ["1", port])


def assert_equal_and_sharded(found):
    assert isinstance(found, dict), found
    assert found["error"] < 1e-9 * found["scale"]
    assert found["share"] == 1 / DEVICES


def assert_no_device_holds_the_whole(found):
    assert not found["gathers"]
    assert found["memory"] < 1.5 / DEVICES


@pytest.mark.parametrize(("name", "axis_type"), ONE_PROCESS)
def test_devices_share_the_work(one_process, name, axis_type):
    found = one_process[f"{name} {axis_type}"]
    assert_equal_and_sharded(found)
    if name == "fits" and one_process["gathers for fft"]:
        # The compiler of JAX 0.10 cannot split a batch of FFTs; shard_map does it by hand.
        assert set(found["gathers"]) == {"fft"}
    else:
        assert_no_device_holds_the_whole(found)


def test_a_compiled_fit_moves_nothing_to_the_host(one_process):
    """The fit ran under a transfer guard. On a CPU that misses callbacks, so look for them."""
    found = one_process["fits Auto"]
    assert_equal_and_sharded(found)
    assert not found["host_calls"]


@pytest.mark.parametrize("name", INFERENCE)
def test_inference_maps_over_an_explicit_axis(one_process, name):
    assert one_process[name] == "devices"


@pytest.mark.parametrize(("name", "axis_type"), TWO_PROCESSES)
@pytest.mark.slow
def test_processes_share_the_work(two_processes, name, axis_type):
    for report in two_processes:
        assert_equal_and_sharded(report[f"{name} {axis_type}"])
        assert_no_device_holds_the_whole(report[f"{name} {axis_type}"])


def assert_one_fit_on_split_data(found):
    assert isinstance(found, dict), found
    assert found["error"] < 1e-3
    assert found["largest held"] == 1 / DEVICES
    assert not found.get("whole arrays")


@pytest.mark.parametrize("axis_type", ["Explicit", "Auto"])
def test_devices_share_one_fit_of_replicates(one_process, axis_type):
    assert_one_fit_on_split_data(one_process[f"replicates {axis_type}"])


@pytest.mark.slow
def test_processes_share_one_fit_of_replicates(two_processes):
    for report in two_processes:
        assert_one_fit_on_split_data(report["replicates Explicit"])


if __name__ == "__main__":
    main(*sys.argv[1:])
