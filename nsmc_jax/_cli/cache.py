"""Compiled programs kept on disk, for the command line.

JAX's compilation cache finds a program by its text, so each new process still spends seconds on
tracing. Here it is found by the shapes of its arguments instead. That is sound only for bodies
that hold no function of the user's, so the library never turns it on by itself.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import stat
import threading
from collections.abc import Hashable, Iterator
from pathlib import Path

import jax
import numpy as np
import scipy
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from nsmc_jax._cli.output import say
from nsmc_jax._core import xla
from nsmc_jax._core.arrays import PyTree
from nsmc_jax._core.devices import CompilerOptions

MAX_BYTES = 256 * 2**20
_LOCKS: dict[Path, threading.Lock] = {}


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
    """Keep the engine's programs in `folder`, and turn off JAX's cache, which trusts any folder."""
    before = xla.store, jax.config.values["jax_enable_compilation_cache"]
    xla.store = functools.partial(_program, folder, {}) if folder else None
    jax.config.update("jax_enable_compilation_cache", False)
    reset_cache()
    try:
        yield
    finally:
        xla.store = before[0]
        jax.config.update("jax_enable_compilation_cache", before[1])
        reset_cache()


def _program(
    folder: Path,
    loaded: dict[Path, xla.Program],
    fn: xla.Program,
    options: CompilerOptions,
    static: Hashable,
    args: PyTree,
) -> xla.Program:
    """`fn(static, ·)` compiled with `options`, for arguments of the shapes `args`."""
    leaves, tree = jax.tree.flatten((args, {}))
    types = [(leaf.shape, leaf.dtype) for leaf in leaves], jax.config.read("jax_enable_x64")
    key = fn.__module__, fn.__qualname__, static, tree, types, options
    # The library's functions are known by their names, for their addresses change.
    text = re.sub(r" at 0x[0-9a-f]+", "", repr((key, _setting())))
    path = folder / hashlib.sha256(text.encode()).hexdigest()
    with _LOCKS.setdefault(path, threading.Lock()):
        program = loaded.get(path) or _load(path, tree)
        if program is None:
            # A new function is compiled anew. What JAX once loaded from disk cannot be saved.
            program = jax.jit(lambda *args: fn(static, *args)).lower(*args).compile(options)
            _save(path, program)
        loaded[path] = program
        return program


@functools.cache
def _setting() -> tuple[object, ...]:
    """Everything but its arguments that a compiled program depends on."""
    source = b"".join(map(Path.read_bytes, sorted(Path(__file__).parents[1].rglob("*.py"))))
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    versions = jax.__version__, jax.lib.__version__, np.__version__, scipy.__version__
    machine = platform.uname(), np.show_config("dicts").get("SIMD Extensions")
    device = jax.devices()[0].device_kind, jax.devices()[0].client.platform_version
    return hashlib.sha256(source).hexdigest(), flags, versions, machine, device


def _load(path: Path, tree: jax.tree_util.PyTreeDef) -> xla.Program | None:
    """The program, or None if it is missing, damaged, not ours or refused by XLA."""
    with contextlib.suppress(Exception):
        data = path.read_bytes() if path.is_file() and _trusted(path) else b""
        if hashlib.sha256(path.name.encode() + data[32:]).digest() == data[:32]:
            # JAX links LAPACK when it lowers a call to it. Without that, a loaded call crashes.
            jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
            with contextlib.suppress(OSError):
                os.utime(path)
            code, outputs = pickle.loads(data[32:])
            return deserialize_and_load(code, tree, outputs, execution_devices=jax.devices()[:1])
    return None


def _save(path: Path, program: jax.stages.Compiled) -> None:
    """Write an entry if that can be done, then drop the stalest of those over the cap."""
    with contextlib.suppress(Exception):
        code, _, outputs = serialize(program)
        data = pickle.dumps((code, outputs))
        path.unlink(missing_ok=True)
        path.touch(mode=0o600)
        path.write_bytes(hashlib.sha256(path.name.encode() + data).digest() + data)
        entries = {entry: entry.lstat() for entry in path.parent.glob("*" + "[0-9a-f]" * 64 + "*")}
        total = 0
        for entry in sorted(entries, key=lambda entry: -entries[entry].st_mtime):
            if (total := total + entries[entry].st_size) > MAX_BYTES:
                entry.unlink(missing_ok=True)
