"""The `nsmc` command and its arguments."""

import argparse
import contextlib
import gc
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib.metadata import version
from typing import NoReturn

from nsmc_jax._io import PolytopeFileError, PolytopeFileWarning
from nsmc_jax._io.command.output import say, write
from nsmc_jax._io.command.volume import measure
from nsmc_jax._status import EstimateWarning


def launch() -> NoReturn:
    """`main` as a whole process, which need neither search JAX's many objects nor free them."""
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
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            warnings.simplefilter("always", PolytopeFileWarning)
            warnings.simplefilter("ignore", EstimateWarning)
            return measure(options)
    except PolytopeFileError as error:
        say(str(error))
        return 2
    except KeyboardInterrupt:
        say("interrupted before there was an estimate")
    except Exception as error:
        say(f"failed with {type(error).__name__}: {error}")
    return 1


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        parser.exit(0 if write(f"nsmc {version('nsmc_jax')}") else 1)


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
