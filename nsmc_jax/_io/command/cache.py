"""Compiled programs kept on disk, for the command line.

JAX's compilation cache finds a program by its text, so each new process still spends seconds on
tracing. Here it is found by the shapes of its arguments instead. That is sound only for bodies
that hold no function of the user's, so the library never turns it on by itself.
"""

import contextlib
import os
import stat
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from nsmc_jax._core.arrays import PyTree
from nsmc_jax._io.command.output import say

MAX_BYTES = 256 * 2**20


def private_folder() -> Path | None:
    """The cache's folder, if no other user can write in it or put another in its place."""
    home = os.environ.get("XDG_CACHE_HOME", "")
    home = os.environ.get("JAX_COMPILATION_CACHE_DIR", home if os.path.isabs(home) else "~/.cache")
    if not home or "://" in home:
        return None
    with contextlib.suppress(OSError, RuntimeError):
        given = Path(home, "nsmc_jax").expanduser().absolute()
        folder = given.resolve()
        for path in [*reversed(given.parents), given, *reversed(folder.parents), folder]:
            if not path.is_symlink():
                path.mkdir(mode=0o700, exist_ok=True)
            if not _trusted(path, parent=path != folder):
                say(f"warning: the cache is off, since another user owns or can write to {path}")
                return None
        return folder
    return None


def _trusted(path: Path, parent: bool = False) -> bool:
    info = path.lstat()
    # Under a sticky parent, such as /tmp, only its owner can replace an entry.
    guarded = parent and (info.st_mode & stat.S_ISVTX or path.is_symlink())
    closed = bool(guarded or not info.st_mode & (stat.S_IWGRP | stat.S_IWOTH))
    return os.name != "posix" or (closed and info.st_uid in (0, os.geteuid()))


@contextlib.contextmanager
def saving_programs(folder: Path | None) -> Iterator[None]:
    """Point JAX's compilation cache at `folder`, or turn it off."""
    settings = {
        "jax_enable_compilation_cache": folder is not None,
        "jax_compilation_cache_dir": folder and str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    before = {name: jax.config.values[name] for name in settings}

    def apply(settings: dict[str, PyTree]) -> None:
        for name, value in settings.items():
            jax.config.update(name, value)
        reset_cache()

    apply(settings)
    try:
        yield
    finally:
        apply(before)
