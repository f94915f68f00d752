"""Records the first release, commit 1cae744. Never run it with a later version to mend a test.

With a checkout of that commit first on PYTHONPATH, and JAX 0.10, run from the tests folder:

    python -m release_1.make
"""

import inspect
import json
import pickle
import re
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import nsmc_jax as nsmc
from release_1 import cases


def is_ours(thing):
    return (getattr(thing, "__module__", None) or "").startswith("nsmc_jax")


def members(cls):
    """The public members that the library defines, as opposed to those of tuple or int."""
    ours = {name for base in cls.__mro__ if is_ours(base) for name in vars(base)}
    return sorted(ours.intersection(cases.public(cls)) - {"static"})


def interface():
    names, signatures = [], {}
    for prefix, module in cases.MODULES.items():
        for name in module.__all__:
            thing, path = getattr(module, name), f"{prefix}.{name}"
            names.append(path)
            if inspect.isfunction(thing):
                signatures[path] = cases.parameters(thing)
            if not inspect.isclass(thing) or thing is nsmc.Status:
                continue
            # Only the library builds an Estimate, whose constructor takes private fields.
            if thing is nsmc.Segments or (is_ours(thing.__init__) and thing is not nsmc.Estimate):
                signatures[path] = cases.parameters(thing)
            for member in members(thing):
                names.append(f"{path}.{member}")
                if callable(getattr(thing, member)):
                    signatures[f"{path}.{member}"] = cases.parameters(getattr(thing, member))
    return names, signatures


def estimates():
    first, second = jax.random.split(jax.random.key(0))
    box = nsmc.Box([0, 1], [2, 4])
    with warnings.catch_warnings(action="ignore", category=nsmc.EstimateWarning):
        return {
            "scalar": nsmc.volume(first, box, num_samples=1024),
            "second_scalar": nsmc.volume(second, box, num_samples=3072),
            "vector": nsmc.integrate(
                first, lambda x: x * jnp.array([-1, 1]), box, num_samples=1024
            ),
            "failed": nsmc.volume(first, nsmc.Box([0, 1], [2, np.inf]), num_samples=1024),
        }


def write_pickles(folder, objects):
    (folder / "pickles").mkdir(exist_ok=True)
    for name, thing in objects.items():
        (folder / "pickles" / f"{name}.pickle").write_bytes(pickle.dumps(thing, protocol=4))


def write_release(folder, built, runs, **more):
    """Pickle the cases in the module `built` and the estimates `runs`, and write their record."""
    names, signatures = interface()
    objects = {name: case[0] for name, case in built.bodies().items()} | built.others() | runs
    write_pickles(folder, objects)
    solution = nsmc.minimize(jax.random.key(0), lambda key, x: x**2, 1.0, optax.sgd(0.1), steps=1)
    described = runs | {"combined": nsmc.combine(runs["scalar"], runs["second_scalar"])}
    record = {
        "names": names,
        "signatures": signatures,
        "statuses": {status.name: int(status) for status in nsmc.Status},
        "key_paths": {name: cases.key_paths(thing) for name, thing in objects.items()},
        "attributes": {
            name: sorted(set(cases.public(thing)) & set(getattr(thing, "__dict__", ())))
            for name, thing in objects.items()
        },
        "solution": cases.public(solution),
        "printed": {name: str(estimate) for name, estimate in described.items()},
        "intervals": {
            name: np.asarray(estimate.interval()).tolist()
            for name, estimate in described.items()
            if estimate.ok
        },
    }
    # One parameter a line.
    text = re.sub(
        r"\[\s+([^][]*?)\s+\]",
        lambda m: f"[{' '.join(m[1].split())}]",
        json.dumps(record | more, indent=1, default=str),
    )
    (folder / "record.json").write_text(text + "\n")


if __name__ == "__main__":
    write_release(Path(__file__).parent, cases, estimates())
