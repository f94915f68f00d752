"""The `nsmc` command."""

import argparse
import contextlib
import gc
import json
import math
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax

import nsmc_jax as nsmc
from nsmc_jax._cli.cache import saving_programs
from nsmc_jax._files import PolytopeFileError, PolytopeFileWarning
from nsmc_jax._files.bodies import build
from nsmc_jax._files.cdd import Table, parse
from nsmc_jax._status import EstimateWarning, Status


def launch() -> NoReturn:
    """`main` as a whole process, which need neither search JAX's many objects nor free them."""
    gc.freeze()
    code = main()
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError, OSError, ValueError):
            stream.flush()
    os._exit(code)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command: 0 for an ok estimate, 1 for any other, 2 for input that cannot be read."""
    try:
        options = _parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            warnings.simplefilter("always", PolytopeFileWarning)
            warnings.simplefilter("ignore", EstimateWarning)
            warnings.filterwarnings("ignore", message=".*compilation cache")
            return _volume(options)
    except PolytopeFileError as error:
        _say(str(error))
        return 2
    except KeyboardInterrupt:
        _say("interrupted before there was an estimate")
    except Exception as error:
        _say(f"failed with {type(error).__name__}: {error}")
    return 1


class _Version(argparse.Action):
    """Looks the version up only when asked, since importing the metadata slows every start."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        parser.exit(0 if _write(f"nsmc {version('nsmc_jax')}") else 1)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="nsmc", description="Volumes in n dimensions.")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    volume = parser.add_subparsers(dest="command", required=True).add_parser(
        "volume",
        help="estimate the volume of a polytope file",
        description="Estimate the volume of the polytope in a cdd or lrs file.",
        epilog="Exit status: 0 if the estimate is ok, 1 if not, 2 if the input cannot be read.",
    )
    volume.add_argument("file", metavar="FILE", help="inequalities (.ine) or vertices (.ext)")
    volume.add_argument(
        "--rtol",
        type=_rtol,
        default=0.01,
        metavar="R",
        help="the relative standard error to reach (default: 0.01)",
    )
    volume.add_argument(
        "--seed", type=_seed, default=0, metavar="S", help="the random seed (default: 0)"
    )
    volume.add_argument("--json", action="store_true", help="print one JSON object")
    return parser


def _rtol(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < 1:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a number between 0 and 1, not {text!r}")


def _seed(text: str) -> int:
    # Without x64, JAX would drop the higher bits and give different seeds the same key.
    with contextlib.suppress(ValueError):
        if 0 <= int(text) < 2**32:
            return int(text)
    raise argparse.ArgumentTypeError(f"expected an integer from 0 to {2**32 - 1}, not {text!r}")


def _volume(options: argparse.Namespace) -> int:
    try:
        table = parse(options.file)
    except OSError as error:
        raise PolytopeFileError(options.file, None, error.strerror or str(error)) from None
    with saving_programs(_enable_cache()):
        result = _estimate(table, options, jax.dtypes.canonicalize_dtype(float).itemsize == 8)
        if result is None:
            with jax.enable_x64(True):
                result = _estimate(table, options, final=True)
    assert result is not None
    text, status = result
    written = _write(text)
    if status != Status.OK:
        advice = _PRECISION if status == Status.PRECISION else status.message
        _say(f"{status.name.lower()}: {advice}")
    return 0 if written and status == Status.OK else 1


# The library's own sentence advises float64, which the command has already tried.
_PRECISION = "Even float64 precision does not suffice for this body or tolerance."


def _estimate(table: Table, options: argparse.Namespace, final: bool) -> tuple[str, Status] | None:
    """What to print and the status, or None if a higher precision is worth trying."""
    body = build(table)
    if not final and getattr(body, "defect", None) == Status.PRECISION:
        return None
    progress = sys.stderr is not None and sys.stderr.isatty()
    key = jax.random.key(options.seed)
    try:
        estimate = nsmc.volume(key, body, rtol=options.rtol, progress=progress)
    except KeyboardInterrupt as interrupt:
        partial = getattr(interrupt, "estimate", None)
        if partial is None:
            raise
        estimate, final = partial, True
    status = Status(int(estimate.status))
    if not final and status == Status.PRECISION:
        return None
    return _json(estimate, status, body.dim) if options.json else str(estimate), status


def _json(estimate: Any, status: Status, dim: int) -> str:
    log_value = float(estimate.log_value)
    held = math.log(sys.float_info.min) < log_value < math.log(sys.float_info.max)
    numbers = {
        "value": math.exp(log_value) if held or log_value == -math.inf else math.nan,
        "log_value": log_value,
        "rel_stderr": float(estimate.rel_stderr),
    }
    finite = {name: x if math.isfinite(x) else None for name, x in numbers.items()}
    return json.dumps({**finite, "dim": int(dim), "status": status.name.lower()}, allow_nan=False)


def _enable_cache() -> Path | None:
    """Keep compiled programs between runs, and return a private folder for the traced ones.

    JAX only warns about an entry that it cannot use.
    """
    folder, private = os.environ.get("JAX_COMPILATION_CACHE_DIR"), None
    if folder == "":
        return None
    with contextlib.suppress(OSError, RuntimeError):
        home = Path(os.environ.get("XDG_CACHE_HOME", ""))
        path = (home if home.is_absolute() else Path.home() / ".cache") / "nsmc_jax"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder, private = folder or str(path), path
    if folder:
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.config.update("jax_persistent_cache_min_entry_size_bytes", 0)
    return private


def _write(text: str) -> bool:
    """Print a result, and say whether that worked."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if "±".encode(encoding, errors="ignore") == b"":
        text = text.replace("±", "+/-")
    try:
        print(text, flush=True)
    except OSError as error:
        # Python flushes again at exit, and would complain there.
        with contextlib.suppress(OSError, ValueError), open(os.devnull, "w") as null:
            os.dup2(null.fileno(), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            _say(f"cannot write the result: {error.strerror}")
        return False
    return True


def _say(message: str) -> None:
    if sys.stderr is not None:
        with contextlib.suppress(OSError):
            print(f"nsmc: {message}", file=sys.stderr)
