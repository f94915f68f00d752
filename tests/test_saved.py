"""Programs that the command line keeps on disk."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nsmc_jax._cli.cache import saving_programs
from nsmc_jax._core.xla import tuned_jit

pytestmark = pytest.mark.core


@pytest.fixture
def traces():
    return []


@pytest.fixture
def launch(traces):
    """Run a program as a new process would, with nothing but the folder to remember it by."""

    def scaled_inverse(factor, inputs):
        traces.append(factor)
        return {"inverse": factor * jnp.linalg.inv(*inputs.values())}

    def launch(folder, factor=2, size=2, name="matrix"):
        with saving_programs(folder):
            program = tuned_jit(scaled_inverse, level=0, static=(0,))
            found = program(factor, {name: 4 * jnp.eye(size)})["inverse"]
        np.testing.assert_array_equal(found, factor / 4 * np.eye(size))
        return found

    return launch


def test_a_program_is_traced_once_for_each_signature(launch, traces, tmp_path):
    for _ in range(2):
        for change in ({}, {"factor": 3}, {"size": 3}, {"name": "other"}):
            launch(tmp_path, **change)
        with jax.enable_x64(True):
            assert launch(tmp_path).dtype == np.float64
    assert len(traces) == len(list(tmp_path.iterdir())) == 5


@pytest.mark.parametrize("damage", [lambda x: b"", lambda x: x[:-9], lambda x: x[:50] + x[51:]])
def test_a_damaged_entry_is_replaced(launch, traces, tmp_path, damage):
    launch(tmp_path)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    launch(tmp_path)
    launch(tmp_path)
    assert len(traces) == 2


def test_a_missing_folder_costs_only_time(launch, traces, tmp_path):
    launch(tmp_path / "absent")
    launch(tmp_path / "absent")
    assert len(traces) == 2
