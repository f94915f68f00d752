"""JAX's persistent compilation cache, as the command sets it up. The library never turns it on.

The cache holds machine code, and JAX loads it from any folder. So the command first checks that no
other user could have written there.
"""

import contextlib
import glob
import os
import re
import stat
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

MAX_BYTES = 256 * 2**20

_ENTRIES = "*" + "[0-9a-f]" * 64 + "*"  # Every release has named its entries by a SHA-256 hash.
_FAILURE = "Error (reading|writing) persistent compilation cache entry for '([^']*)'"  # JAX's words


def private_folder(report: Callable[[str], None]) -> Path | None:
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
                report(f"warning: the cache is off, since another user owns or can write to {path}")
                return None
        _remove_unusable_entries(folder)
        return folder
    return None


def _trusted(path: Path, parent: bool = False) -> bool:
    info = path.lstat()
    # Under a sticky parent, such as /tmp, only its owner can replace an entry.
    guarded = parent and (info.st_mode & stat.S_ISVTX or path.is_symlink())
    closed = bool(guarded or not info.st_mode & (stat.S_IWGRP | stat.S_IWOTH))
    return os.name != "posix" or (closed and info.st_uid in (0, os.geteuid()))


def _remove_unusable_entries(folder: Path) -> None:
    """Those that others can write to, and those that JAX's limit on the size cannot handle.

    JAX keeps each entry as two files, the program and the time of its last use. Anything else was
    left by an earlier release or an interrupted run.
    """
    for path in folder.glob(_ENTRIES):
        key = path.name.rpartition("-")[0]
        paired = all((folder / f"{key}-{part}").is_file() for part in ("cache", "atime"))
        if not (paired and _trusted(path)):
            path.unlink(missing_ok=True)


@contextlib.contextmanager
def compilation_cache(folder: Path | None) -> Iterator[None]:
    """Keep compiled programs in `folder`, or nowhere. A failure costs only compile time."""
    settings = {
        "jax_enable_compilation_cache": folder is not None,
        "jax_compilation_cache_dir": folder and str(folder),
        "jax_compilation_cache_max_size": MAX_BYTES,
        "jax_persistent_cache_min_compile_time_secs": 0,
        "jax_persistent_cache_enable_xla_caches": "none",  # The limit would not cover them.
        "jax_raise_persistent_cache_errors": False,
    }
    show = warnings.showwarning

    def on_warning(message: Warning | str, *args: Any, **kwargs: Any) -> None:
        if not (failure := re.match(_FAILURE, str(message))):
            show(message, *args, **kwargs)
        elif folder and failure[1] == "reading":
            # JAX now compiles the program, but it would not overwrite the damaged entry. Its
            # warning names only the function, so that function's other entries go too.
            with contextlib.suppress(OSError):
                for path in folder.glob(f"{glob.escape(failure[2])}-{_ENTRIES}"):
                    path.unlink()

    with contextlib.ExitStack() as undo, warnings.catch_warnings():
        warnings.filterwarnings("always", _FAILURE)
        warnings.showwarning = on_warning
        undo.callback(os.umask, os.umask(0o077))  # New entries must pass `_trusted`.
        undo.callback(reset_cache)
        for name, value in settings.items():
            undo.callback(jax.config.update, name, jax.config.values[name])
            jax.config.update(name, value)
        reset_cache()
        yield
