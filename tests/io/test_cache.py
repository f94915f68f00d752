"""The compilation cache of the command line."""

import os
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nsmc_jax._io import cache

pytestmark = pytest.mark.core
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    (tmp_path / "home" / "nsmc_jax").mkdir(mode=0o700, parents=True)
    (tmp_path / "home").chmod(0o755)
    return tmp_path / "home"


@pytest.fixture
def launch(home, capfd):
    """Run a program as a new process would, and return whether it came from the cache."""
    events = []

    def record(event, **_):
        events.append(event)

    def launch(factor=2):
        def scaled_inverse(matrix):
            return factor * jnp.linalg.inv(matrix)

        events.clear()
        with cache.compilation_cache(cache.private_folder(pytest.fail)):
            found = jax.jit(scaled_inverse)(4 * np.eye(2))
        np.testing.assert_array_equal(found, factor / 4 * np.eye(2))
        assert capfd.readouterr() == ("", "")
        return "/jax/compilation_cache/cache_hits" in events

    jax.monitoring.register_event_listener(record)
    yield launch
    jax.monitoring.unregister_event_listener(record)


def entries(home):
    return list(home.glob("nsmc_jax/*-cache"))


def test_a_program_is_compiled_once_and_the_settings_are_restored(launch):
    before, umask = dict(jax.config.values), os.umask(0o002)
    assert [launch(factor) for factor in (2, 3, 2, 3)] == [False, False, True, True]
    assert (os.umask(umask), jax.config.values) == (0o002, before)


@pytest.mark.parametrize(
    "damage",
    [
        lambda entry: entry.write_bytes(b""),
        lambda entry: entry.write_bytes(entry.read_bytes()[:-9]),
        lambda entry: entry.with_name(entry.name.replace("-cache", "-atime")).unlink(),
        lambda entry: entry.chmod(0o666),
        pytest.param(lambda entry: os.chown(entry, 4321, -1), marks=as_root),
    ],
)
def test_a_damaged_or_exposed_entry_is_replaced(launch, home, damage):
    launch()
    damage(*entries(home))
    assert [launch(), launch()] == [False, True]


def test_the_entries_of_earlier_releases_go_and_other_files_stay(launch, home):
    names = ["notes.txt", "a" * 64, f"{'a' * 64}.program", f"jit_call-{'b' * 64}-cache"]
    for name in names:
        (home / "nsmc_jax" / name).write_bytes(b"old")
    assert [launch(), launch()] == [False, True]
    assert [name for name in names if (home / "nsmc_jax" / name).exists()] == ["notes.txt"]


def test_a_cache_that_cannot_be_used_costs_only_time(launch, home):
    (home / "nsmc_jax" / ".lockfile").mkdir()
    assert [launch(), launch()] == [False, False]


def test_other_warnings_are_shown():
    with pytest.warns(UserWarning, match="other"), cache.compilation_cache(None):
        warnings.warn("other", stacklevel=1)


def test_the_cap_drops_the_least_recently_used(launch, home, monkeypatch):
    launch(2)
    monkeypatch.setattr(cache, "MAX_BYTES", int(2.5 * entries(home)[0].stat().st_size))
    assert [launch(factor) for factor in (3, 2, 5, 2, 3)] == [False, True, False, True, False]
    assert len(entries(home)) == 2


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
    assert cache.private_folder(print) == (home / "nsmc_jax" if trusted else None)
    assert ("another user" in capsys.readouterr().out) != trusted


@as_root
@pytest.mark.parametrize("part", ["nsmc_jax", "."])
def test_folders_that_others_own(home, part):
    os.chown(home / part, 4321, -1)
    assert cache.private_folder(print) is None


def test_both_ends_of_a_link_are_checked(home, tmp_path, monkeypatch):
    (tmp_path / "links").mkdir(mode=0o700)
    (tmp_path / "links" / "cache").symlink_to(home)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "links" / "cache"))
    assert cache.private_folder(print) == home / "nsmc_jax"
    for folder in (home, tmp_path / "links"):
        folder.chmod(0o777)
        assert cache.private_folder(print) is None
        folder.chmod(0o700)


def test_the_environment_moves_the_folder_or_turns_it_off(home, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", "relative")
    monkeypatch.setenv("HOME", str(home))
    assert cache.private_folder(print) == home / ".cache" / "nsmc_jax"
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "a" / "b"))
    assert cache.private_folder(print) == tmp_path / "a" / "b" / "nsmc_jax"
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    assert cache.private_folder(print) is None
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "memory://cache")
    assert cache.private_folder(print) is None
