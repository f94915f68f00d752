"""One of two processes that share an estimate: `python distributed_worker.py PORT RANK`."""

import json
import sys

import jax
import numpy as np

jax.config.update("jax_platforms", "cpu")
port, rank = sys.argv[1:]
address = f"127.0.0.1:{port}"
jax.distributed.initialize(
    coordinator_address=address,
    coordinator_bind_address=address,
    num_processes=2,
    process_id=int(rank),
    cluster_detection_method="deactivate",
    initialization_timeout=120,
)

import nsmc_jax as nsmc  # noqa: E402

mesh = jax.sharding.Mesh(np.array(jax.devices()), ("rays",))
A = np.vstack([np.eye(3), -np.eye(3)])


def run(b):
    estimate = nsmc.volume(jax.random.key(0), nsmc.Polytope(A, b), rtol=0.002, mesh=mesh)
    return estimate.log_value, estimate


gradient, estimate = jax.grad(run, has_aux=True)(np.ones(6))
result = {
    "devices": mesh.size,
    "log_value": float(estimate.log_value),
    "num_samples": int(estimate.num_samples),
    "gradient": np.asarray(gradient).tolist(),
}
print(json.dumps(result))
jax.distributed.shutdown()
