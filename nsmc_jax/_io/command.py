"""The `nsmc` command: from its arguments and a file to a printed volume."""

import argparse
import contextlib
import gc
import json
import math
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib.metadata import version
from typing import NoReturn

import jax

from nsmc_jax._bodies.base import Body
from nsmc_jax._estimate import Estimate
from nsmc_jax._estimators.volume import volume
from nsmc_jax._io.bodies import build
from nsmc_jax._io.cache import compilation_cache, private_folder
from nsmc_jax._io.cdd import parse
from nsmc_jax._io.text import PolytopeFileError, PolytopeFileWarning
from nsmc_jax._status import EstimateWarning, Status


def launch() -> NoReturn:
    """Run `main` as a process. It saves time by never collecting or freeing JAX's many objects."""
    gc.freeze()
    code = main()
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sys.stdout.flush()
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
            return _measure(options)
    except PolytopeFileError as error:
        _say(str(error))
        return 2
    except KeyboardInterrupt:
        _say("interrupted before there was an estimate")
    except Exception as error:
        _say(f"failed with {type(error).__name__}: {error}")
    return 1


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        parser.exit(0 if _write(f"nsmc {version('nsmc_jax')}") else 1)


def _parser() -> argparse.ArgumentParser:
    command = argparse.ArgumentParser(prog="nsmc", description="Volumes in n dimensions.")
    command.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    volume = command.add_subparsers(dest="command", required=True).add_parser(
        "volume",
        help="estimate the volume of a polytope file",
        description="Estimate the volume of the polytope in a cdd or lrs file.",
        epilog="Exit status: 0 if the estimate is ok, 1 if not, 2 if the input cannot be read.",
    )
    add, rtol = volume.add_argument, _between(float, 0, 1, "a number between 0 and 1")
    # Without x64, JAX would drop the higher bits and give different seeds the same key.
    seed = _between(int, -1, 2**32, f"an integer from 0 to {2**32 - 1}")
    add("file", metavar="FILE", help="inequalities (.ine) or vertices (.ext)")
    add("--rtol", type=rtol, default=0.01, metavar="R", help="relative standard error (0.01)")
    add("--seed", type=seed, default=0, metavar="S", help="the random seed (0)")
    add("--implied-equalities", action="store_true", help="measure a flat set in its affine hull")
    add("--float64", action="store_true", help="work in float64 from the start")
    add("--json", action="store_true", help="print one JSON object")
    return command


def _between(kind: type[float], low: int, high: int, expected: str) -> Callable[[str], float]:
    def convert(text: str) -> float:
        with contextlib.suppress(ValueError):
            if low < kind(text) < high:
                return kind(text)
        raise argparse.ArgumentTypeError(f"expected {expected}, not {text!r}")

    return convert


def _measure(options: argparse.Namespace) -> int:
    """Print the volume, from float32 or, if that is too coarse, float64. Return the exit code."""
    try:
        table = parse(options.file)
    except OSError as error:
        raise PolytopeFileError(options.file, None, error.strerror or str(error)) from None
    float64 = options.float64 or jax.config.read("jax_enable_x64")
    with compilation_cache(private_folder(_say)):
        for x64 in [True] if float64 else [False, True]:
            with jax.enable_x64(x64):
                body = build(table, options.implied_equalities)
                if x64 or getattr(body, "defect", None) != Status.PRECISION:
                    estimate, interrupted = _estimate(body, options)
                    status = Status(int(estimate.status))
                    text = _json(estimate, status, body.dim) if options.json else str(estimate)
                    if interrupted or status != Status.PRECISION:
                        break
    written = _write(text)
    if status != Status.OK:
        _say(f"{status.name.lower()}: {_advice(status, options.implied_equalities)}")
    return 0 if written and status == Status.OK else 1


def _advice(status: Status, implied_equalities: bool) -> str:
    """The status's message, unless that names a Python option or suggests float64 again."""
    if status == Status.PRECISION:
        return "Even float64 does not suffice for this body or tolerance."
    if status == Status.FLAT and implied_equalities:
        return "The body is a single point, or thinner than this precision resolves."
    if status == Status.FLAT:
        return "The body is flat. --implied-equalities measures it in its affine hull."
    return status.message


def _estimate(body: Body, options: argparse.Namespace) -> tuple[Estimate, bool]:
    """The estimate, and whether Ctrl-C cut it short."""
    key, progress = jax.random.key(options.seed), sys.stderr is not None and sys.stderr.isatty()
    try:
        return volume(key, body, rtol=options.rtol, progress=progress), False
    except KeyboardInterrupt as interrupt:
        if not hasattr(interrupt, "estimate"):
            raise
        return interrupt.estimate, True


def _json(estimate: Estimate, status: Status, dim: int) -> str:
    numbers = {
        "value": math.nan,
        "log_value": float(estimate.log_value),
        "rel_stderr": float(estimate.rel_stderr),
    }
    with contextlib.suppress(OverflowError):
        numbers["value"] = float(estimate)
    finite = {name: x if math.isfinite(x) else None for name, x in numbers.items()}
    return json.dumps({**finite, "dim": int(dim), "status": status.name.lower()}, allow_nan=False)


def _write(text: str) -> bool:
    """Print a result, and return whether that worked. The pipe may be closed or the disk full."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if "±".encode(encoding, errors="ignore") == b"":
        text = text.replace("±", "+/-")
    try:
        print(text, flush=True)
    except OSError as error:
        if not isinstance(error, BrokenPipeError):
            _say(f"cannot write the result: {error.strerror}")
        return False
    return True


def _say(message: str) -> None:
    """Print a message on standard error, if that is open."""
    if sys.stderr is not None:
        with contextlib.suppress(OSError):
            print(f"nsmc: {message}", file=sys.stderr)
