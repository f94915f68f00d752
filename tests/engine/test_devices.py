"""Several devices, several processes, and lowering for accelerators."""

import json
import math
import re
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from checks import KEY, assert_log, cube, log_ball, simplex
from jax.sharding import Mesh

import nsmc_jax as nsmc

slow = pytest.mark.slow
CUBE = cube(3)
ESTIMATORS = {
    "volume": nsmc.volume,
    "integrate": lambda key, body, **options: nsmc.integrate(key, lambda x: x @ x, body, **options),
    "gaussian": lambda key, body, **options: nsmc.gaussian_probability(
        key, body, jnp.full(body.dim, 0.1), jnp.eye(body.dim) + 0.5, **options
    ),
}


def value_and_grad(name, body, **options):
    def of(body):
        estimate = ESTIMATORS[name](KEY, body, **options)
        return estimate.log_value, estimate

    return jax.grad(of, has_aux=True)(body)[::-1]


def assert_same(found, expected, rtol=1e-4):
    assert found[0].ok
    assert found[0].num_samples == expected[0].num_samples
    np.testing.assert_allclose(found[0].value, expected[0].value, rtol=rtol)
    np.testing.assert_allclose(found[0].stderr, expected[0].stderr, rtol=10 * rtol)
    np.testing.assert_allclose(found[1].b, expected[1].b, rtol=10 * rtol)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("volume", nsmc.Annealed()),
        ("integrate", nsmc.Independent()),
        ("gaussian", nsmc.Independent()),
        ("integrate", nsmc.Annealed()),
    ],
)
def test_four_devices_give_the_same_estimate_and_gradient(name, method, cpus):
    options = {"num_samples": 2500 if method == nsmc.Annealed() else 150_000, "method": method}
    mesh = Mesh(cpus, ("rays",))
    assert mesh.size == 4
    assert_same(
        value_and_grad(name, CUBE, mesh=mesh, **options), value_and_grad(name, CUBE, **options)
    )


@pytest.mark.parametrize("context", [False, True])
@pytest.mark.core
def test_rtol_under_jit_on_a_mesh_with_explicit_axes(context, cpus):
    mesh = jax.make_mesh((2, 2), ("x", "y"), devices=cpus)
    run = jax.jit(lambda body: value_and_grad("volume", body, rtol=0.002, mesh=mesh))
    if context:
        with jax.set_mesh(mesh):
            found = run(CUBE)
    else:
        found = run(CUBE)
    assert_log(found[0], np.log(8), 0.002)
    assert_same(found, value_and_grad("volume", CUBE, rtol=0.002))


@slow
def test_two_processes_over_loopback(cpus):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, Path(__file__).with_name("distributed_worker.py"), str(port)]
    workers = [
        subprocess.Popen([*command, rank], stdout=subprocess.PIPE, text=True) for rank in "01"
    ]
    try:
        outputs = [worker.communicate(timeout=240)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0, 0]
    first, second = (json.loads(re.search(r"\{.*\}", output)[0]) for output in outputs)
    estimate = nsmc.volume(KEY, CUBE, rtol=0.002)
    gradient = jax.grad(lambda b: nsmc.volume(KEY, CUBE.replace(b=b), rtol=0.002).log_value)(CUBE.b)
    assert first == second
    assert (first["devices"], first["num_samples"]) == (2, estimate.num_samples)
    np.testing.assert_allclose(first["log_value"], estimate.log_value, rtol=1e-5)
    np.testing.assert_allclose(first["gradient"], gradient, rtol=1e-3)


def assert_ready_for_accelerators(fn, *args):
    text = jax.export.export(jax.jit(fn), platforms=["cuda", "tpu"])(*args).mlir_module()
    assert not re.search(r"[<x]f64>", text)
    assert not re.search(r"custom_call @\S*callback", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []


def ball(x, radius):
    return x @ x - radius


@pytest.mark.parametrize(
    ("name", "body"),
    [
        ("volume", simplex(8)),
        ("gaussian", simplex(8)),
        pytest.param("integrate", simplex(8), marks=slow),
    ]
    + [("volume", nsmc.LevelSet(ball, 8, (1.0,), geometry="convex"))]
    + [
        pytest.param(name, body, marks=slow)
        for name in ESTIMATORS
        for body in [
            nsmc.Ellipsoid(np.zeros(8), np.eye(8)),
            nsmc.LpBall(np.zeros(8), 1, 1),
            nsmc.LevelSet(ball, 8, (1.0,), geometry="general", bound=2),
        ]
    ],
)
def test_estimators_and_gradients_lower_for_cuda_and_tpu(name, body, monkeypatch):
    """In 8 dimensions and with no method named, the program holds both methods."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    jax.clear_caches()
    try:
        assert_ready_for_accelerators(
            lambda leaves: jax.tree.leaves(
                value_and_grad(name, jax.tree.structure(body).unflatten(leaves), rtol=0.01)
            ),
            jax.tree.leaves(body),
        )
    finally:
        jax.clear_caches()


@pytest.mark.core
def test_values_samples_and_frames_lower_for_cuda_and_tpu():
    def everything(b):
        body = CUBE.replace(b=b)
        values = [estimator(KEY, body).value for estimator in ESTIMATORS.values()]
        return values, nsmc.sample(KEY, body, 10), nsmc.fit_frame(KEY, body).matrix

    assert_ready_for_accelerators(everything, CUBE.b)


def test_the_lowering_check_can_fail():
    with pytest.raises(AssertionError):
        assert_ready_for_accelerators(lambda x: x @ x, jnp.eye(2))


@pytest.mark.core
@pytest.mark.parametrize(
    ("how", "host"),
    [("shard_map", None), ("Auto", None), ("Explicit", None)]
    + [pytest.param(how, "gpu", marks=slow) for how in ("shard_map", "Auto", "Explicit")],
)
def test_a_batch_of_bodies_across_devices(how, host, cpus, monkeypatch):
    if host:  # which traces for two devices
        monkeypatch.setattr(jax, "default_backend", lambda: host)
    if how == "shard_map" and getattr(jax.config, "jax_custom_jvp3", False):
        pytest.xfail("with that flag, JAX checks types again where the library has turned that off")
    kind = getattr(jax.sharding.AxisType, "Explicit" if how == "shard_map" else how)
    mesh = jax.make_mesh((4,), ("bodies",), axis_types=(kind,), devices=cpus)
    spec = jax.P("bodies")
    radii = jax.device_put(jnp.arange(1.0, 5), jax.NamedSharding(mesh, spec))

    def area(r):
        return nsmc.volume(KEY, nsmc.LevelSet(lambda x: x @ x - r**2, 2), num_samples=256).value

    both = jax.vmap(jax.value_and_grad(area))
    if how == "shard_map":
        both = jax.shard_map(both, mesh=mesh, in_specs=spec, out_specs=spec)
    values, slopes = jax.jit(both)(radii)
    np.testing.assert_allclose(values, np.pi * np.arange(1, 5) ** 2, rtol=1e-3)
    np.testing.assert_allclose(slopes, 2 * np.pi * np.arange(1, 5), rtol=1e-3)


def test_work_stays_on_the_device_that_was_asked_for():
    second, third = jax.devices("cpu")[1:3]
    with jax.default_device(second):
        found = nsmc.volume(KEY, nsmc.Ball(np.zeros(8), 1), num_samples=2**20)
    assert found.value.devices() == {second}
    put = nsmc.volume(KEY, jax.device_put(nsmc.Ball(np.zeros(8), 1), third), num_samples=2**20)
    assert put.value.devices() == {third} and put.value == found.value


@slow
@pytest.mark.parametrize("count", [1, 4])
def test_the_walk_of_an_accelerator_is_right_when_run_here(count, monkeypatch):
    """One simplex has few rows. A product of several, with each row given twice, has many."""
    one = simplex(12 // count)
    body = nsmc.Polytope(np.kron(np.eye(count), one.A), np.tile(one.b, count))
    body = body.replace(A=np.tile(body.A, (min(count, 2), 1)), b=np.tile(body.b, min(count, 2)))
    monkeypatch.setattr("nsmc_jax._core.devices.on_cpu", lambda: False)
    jax.clear_caches()

    @jax.jit
    def run(size):
        options = {"method": nsmc.Annealed(stages=13), "num_samples": 4096}
        return nsmc.volume(KEY, body.replace(b=body.b * size), **options)

    try:
        estimate, change = jax.jvp(run, (1.0,), (1.0,))
    finally:
        jax.clear_caches()
    assert_log(estimate, -count * math.lgamma(12 // count + 1), 0.03)
    assert change.log_value == pytest.approx(12, rel=0.02)


def test_sizes_follow_the_device_that_runs_and_not_the_default_one(monkeypatch):
    def run(body):
        return nsmc.volume(KEY, body, rtol=0.01).num_samples

    ball = jax.device_put(nsmc.Ball(np.zeros(4), 1), jax.devices("cpu")[1])
    balls = jax.tree.map(lambda x: jnp.stack([x, x]), ball)
    expected = run(ball)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert run(ball) == jax.jit(run)(ball) == expected
    assert np.all(jax.jit(jax.vmap(run))(balls) == expected)
    assert run(nsmc.Ball(np.zeros(4), 1)) > expected


def test_an_accelerator_runs_as_much_of_a_batch_as_fits_in_memory(monkeypatch):
    def volume(radius):
        ball = nsmc.Ball(np.zeros(16), radius)
        return nsmc.volume(KEY, ball, num_samples=2**13, method=nsmc.Independent()).log_value

    def compiled(budget):
        monkeypatch.setattr("nsmc_jax._core.batching._BATCH_BYTES", budget)
        return jax.jit(jax.vmap(lambda radius: volume(radius))).lower(radii).compile()

    monkeypatch.setattr("nsmc_jax._core.devices.on_cpu", lambda: False)
    radii, budget = jnp.linspace(1, 2, 501), 2**23
    whole, grouped = compiled(2**40), compiled(budget)
    jax.clear_caches()
    assert grouped.memory_analysis().temp_size_in_bytes < budget
    assert whole.memory_analysis().temp_size_in_bytes > budget
    np.testing.assert_allclose(grouped(radii), log_ball(16) + 16 * np.log(radii), atol=1e-4)


def test_calls_from_two_threads_leave_the_threads_of_blas_as_they_were():
    import scipy.linalg  # noqa: F401

    def run(key):
        return float(nsmc.volume(key, nsmc.Ball(np.zeros(4), 1)))

    with threadpoolctl.threadpool_limits(2):
        before = threadpoolctl.threadpool_info()
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(run, jax.random.split(KEY, 40)))
        assert threadpoolctl.threadpool_info() == before


def test_worker_threads_trace_and_compile_nothing():
    """Under other settings than the caller's, they would."""
    threads = set()

    def listen(event, seconds, **_):
        threads.add(threading.current_thread() if "trace" in event else threading.main_thread())

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        with jax.enable_x64(True), jax.default_matmul_precision("float32"):
            found = nsmc.volume(KEY, nsmc.Ball(np.zeros(8), 1), num_samples=2**20)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert found.value.dtype == np.float64
    assert threads == {threading.main_thread()}
