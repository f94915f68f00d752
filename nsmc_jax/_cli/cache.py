"""Traced programs kept on disk, for the command line.

JAX's compilation cache finds a program by its text, so each new process still spends seconds on
tracing. Here it is found by the shapes of its arguments instead. That is sound only for bodies
that hold no function of the user's, so the library never turns it on by itself.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy

from nsmc_jax._core import xla


class Shelf:
    """A folder of programs. An entry that is missing, damaged or unwritable is traced afresh."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._loaded: dict[str, tuple[Callable[..., Any], Any]] = {}
        self._lock = threading.Lock()

    def __call__(
        self, fn: Callable[..., Any], static: tuple[int, ...], options: dict[str, Any], args: Any
    ) -> Callable[..., Any]:
        """`fn` compiled with `options`, as a function of the `args` that are not `static`."""
        fixed = {i: args[i] for i in static}
        leaves, structure = jax.tree.flatten([x for i, x in enumerate(args) if i not in fixed])
        signature = (fn.__module__, fn.__qualname__, fixed, structure, options, _setting())
        types = [jax.typeof(leaf) for leaf in leaves], jax.config.read("jax_enable_x64")
        name = hashlib.sha256(repr((signature, types)).encode()).hexdigest()

        def of_leaves(*leaves: Any) -> Any:
            given = iter(jax.tree.unflatten(structure, leaves))
            return fn(*(fixed[i] if i in fixed else next(given) for i in range(len(args))))

        with self._lock:
            if name not in self._loaded:
                path = self._folder / f"{name}.program"
                text, outputs = _read(path) or _write(path, _trace(of_leaves, leaves))
                call = jax.export.deserialize(text).call
                self._loaded[name] = jax.jit(call, compiler_options=options), outputs
        program, outputs = self._loaded[name]
        return lambda *args: jax.tree.unflatten(outputs, program(*jax.tree.leaves(args)))


@contextlib.contextmanager
def saving_programs(folder: Path | None) -> Iterator[None]:
    """Keep the engine's programs in `folder`, which must be as trusted as a compilation cache."""
    before, xla.store = xla.store, None if folder is None else Shelf(folder)
    try:
        yield
    finally:
        xla.store = before


@functools.cache
def _setting() -> tuple[Any, ...]:
    """Everything but its arguments that a traced program depends on."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    flags = sorted(item for item in os.environ.items() if item[0].startswith("JAX_"))
    versions = jax.__version__, np.__version__, scipy.__version__
    return source.hexdigest(), flags, versions, jax.default_backend()


def _trace(fn: Callable[..., Any], leaves: list[Any]) -> tuple[bytearray, Any]:
    structures = []

    def flat(*leaves: Any) -> list[Any]:
        outputs, structure = jax.tree.flatten(fn(*leaves))
        structures.append(structure)
        return outputs

    return jax.export.export(jax.jit(flat))(*leaves).serialize(), structures[0]


def _read(path: Path) -> Any:
    with contextlib.suppress(OSError):
        data = path.read_bytes()
        if hashlib.sha256(data[32:]).digest() == data[:32]:
            return pickle.loads(data[32:])
    return None


def _write(path: Path, entry: Any) -> Any:
    data = pickle.dumps(entry)
    with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        draft = Path(scratch, path.name)
        draft.write_bytes(hashlib.sha256(data).digest() + data)
        draft.replace(path)
    return entry
