"""Programs that the command line keeps on disk."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from nsmc_jax._core import compilation
from nsmc_jax._io.command import cache

pytestmark = pytest.mark.core
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")


def compiled(fn):
    return lambda static, *args: compilation.start_compiling(fn, {}, static, *args).result()(*args)


@pytest.fixture
def traces():
    return []


@pytest.fixture
def launch(traces):
    """Run a program as a new process would, with nothing but the folder to remember it by."""

    def launch(folder, factor=2, size=2, name="matrix", threads=0):
        def scaled_inverse(factor, inputs):
            traces.append(factor)
            return {"inverse": factor * jnp.linalg.inv(*inputs.values())}

        def call(eye):
            return program(factor, {name: 4 * eye(size)})["inverse"]

        program = compiled(scaled_inverse)
        with cache.saving_programs(folder), ThreadPoolExecutor(2) as pool:
            results = [*pool.map(call, [np.eye] * threads), call(jnp.eye), call(np.eye)]
        for found in results:
            np.testing.assert_array_equal(found, factor / 4 * np.eye(size))
        return found

    return launch


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    (tmp_path / "home" / "nsmc_jax").mkdir(mode=0o700, parents=True)
    (tmp_path / "home").chmod(0o755)
    return tmp_path / "home"


def test_a_program_is_traced_once_for_each_signature(launch, traces, tmp_path):
    for _ in range(2):
        for change in ({"threads": 2}, {"factor": 3}, {"size": 3}, {"name": "other"}):
            launch(tmp_path, **change)
        with jax.enable_x64(True):
            assert launch(tmp_path).dtype == np.float64
    assert len(traces) == len(list(tmp_path.iterdir())) == 5


@pytest.mark.parametrize(
    "damage",
    [
        lambda entry: entry.write_bytes(b""),
        lambda entry: entry.write_bytes(entry.read_bytes()[:-9]),
        lambda entry: entry.write_bytes(entry.read_bytes().replace(b"inverse", b"reverse")),
        lambda entry: entry.chmod(0o666),
        pytest.param(lambda entry: os.chown(entry, 4321, -1), marks=as_root),
    ],
)
def test_a_damaged_or_exposed_entry_is_replaced(launch, traces, tmp_path, damage):
    launch(tmp_path)
    damage(*tmp_path.iterdir())
    launch(tmp_path)
    launch(tmp_path)
    assert len(traces) == 2


def test_an_entry_under_another_name_is_not_run(launch, tmp_path):
    launch(tmp_path, factor=2)
    (first,) = tmp_path.iterdir()
    launch(tmp_path, factor=3)
    first.replace(*set(tmp_path.iterdir()) - {first})
    launch(tmp_path, factor=3)


def test_what_jax_has_cached_does_not_spoil_an_entry(tmp_path):
    settings = {
        "jax_compilation_cache_dir": str(tmp_path / "jax"),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    before = {name: jax.config.values[name] for name in settings}
    program = functools.partial(compiled(lambda _, x: jnp.linalg.inv(x).sum()), None)
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        reset_cache()
        for _ in range(2):
            jax.clear_caches()
            program(np.eye(2, dtype=np.float32))
        for _ in range(2):
            with cache.saving_programs(tmp_path):
                assert program(np.eye(2, dtype=np.float32)) == 2
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
        reset_cache()


def test_a_missing_folder_costs_only_time(launch, traces, tmp_path):
    launch(tmp_path / "absent")
    launch(tmp_path / "absent")
    assert len(traces) == 2


def test_the_cap_drops_the_stalest_entries_and_nothing_else(launch, traces, tmp_path, monkeypatch):
    launch(tmp_path, factor=2)
    launch(tmp_path, factor=3)
    size = max(entry.stat().st_size for entry in tmp_path.iterdir())
    monkeypatch.setattr(cache, "MAX_BYTES", 2.5 * size)
    others = ["notes.txt", f"{'a' * 64}.program", f"jit_call-{'b' * 64}-cache"]
    for name in others:
        (tmp_path / name).write_bytes(bytes(size))
    for entry in tmp_path.iterdir():
        os.utime(entry, (0, 0))
    for factor in (2, 4, 2, 4, 3):
        launch(tmp_path, factor=factor)
    assert traces == [2, 3, 4, 3]
    assert [name for name in others if (tmp_path / name).exists()] == ["notes.txt"]


@pytest.mark.parametrize(
    ("part", "mode", "trusted"),
    [
        ("nsmc_jax", 0o755, True),
        ("nsmc_jax", 0o770, False),
        ("nsmc_jax", 0o1777, False),
        (".", 0o1777, True),
        (".", 0o757, False),
        ("..", 0o777, False),
    ],
)
def test_folders_that_others_can_write(home, capsys, part, mode, trusted):
    (home / part).chmod(mode)
    assert cache.private_folder() == (home / "nsmc_jax" if trusted else None)
    assert ("another user" in capsys.readouterr().err) != trusted


@as_root
@pytest.mark.parametrize("part", ["nsmc_jax", "."])
def test_folders_that_others_own(home, part):
    os.chown(home / part, 4321, -1)
    assert cache.private_folder() is None


def test_both_ends_of_a_link_are_checked(home, tmp_path, monkeypatch):
    (tmp_path / "links").mkdir(mode=0o700)
    (tmp_path / "links" / "cache").symlink_to(home)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "links" / "cache"))
    assert cache.private_folder() == home / "nsmc_jax"
    for folder in (home, tmp_path / "links"):
        folder.chmod(0o777)
        assert cache.private_folder() is None
        folder.chmod(0o700)


def test_the_environment_moves_the_folder_or_turns_it_off(home, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", "relative")
    monkeypatch.setenv("HOME", str(home))
    assert cache.private_folder() == home / ".cache" / "nsmc_jax"
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "a" / "b"))
    assert cache.private_folder() == tmp_path / "a" / "b" / "nsmc_jax"
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    assert cache.private_folder() is None
