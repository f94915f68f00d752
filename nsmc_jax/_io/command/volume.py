"""From a file to a printed volume."""

import argparse
import contextlib
import json
import math
import sys

import jax

from nsmc_jax._bodies.base import Body
from nsmc_jax._estimate import Estimate
from nsmc_jax._estimators.volume import volume
from nsmc_jax._io.bodies import build
from nsmc_jax._io.cdd import parse
from nsmc_jax._io.command.cache import private_folder, saving_programs
from nsmc_jax._io.command.output import say, write
from nsmc_jax._io.text import PolytopeFileError
from nsmc_jax._status import Status


def measure(options: argparse.Namespace) -> int:
    try:
        table = parse(options.file)
    except OSError as error:
        raise PolytopeFileError(options.file, None, error.strerror or str(error)) from None
    float64 = options.float64 or jax.config.read("jax_enable_x64")
    with saving_programs(private_folder()):
        for x64 in [True] if float64 else [False, True]:
            with jax.enable_x64(x64):
                body = build(table, options.implied_equalities)
                if x64 or getattr(body, "defect", None) != Status.PRECISION:
                    estimate, interrupted = _estimate(body, options)
                    status = Status(int(estimate.status))
                    text = _json(estimate, status, body.dim) if options.json else str(estimate)
                    if interrupted or status != Status.PRECISION:
                        break
    written = write(text)
    if status != Status.OK:
        say(f"{status.name.lower()}: {_advice(status, options.implied_equalities)}")
    return 0 if written and status == Status.OK else 1


def _advice(status: Status, implied_equalities: bool) -> str:
    """The library's own messages name Python's options, and a precision that has been tried."""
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
