"""From a file to a printed volume."""

import argparse
import json
import math
import sys
from typing import Any

import jax

import nsmc_jax as nsmc
from nsmc_jax._cli.cache import private_folder, saving_programs
from nsmc_jax._cli.output import say, write
from nsmc_jax._files.bodies import build
from nsmc_jax._files.cdd import parse
from nsmc_jax._status import Status


def measure(options: argparse.Namespace) -> int:
    try:
        table = parse(options.file)
    except OSError as error:
        raise nsmc.PolytopeFileError(options.file, None, error.strerror or str(error)) from None
    wide = options.float64 or jax.config.read("jax_enable_x64")
    with saving_programs(private_folder()):
        for x64 in [True] if wide else [False, True]:
            with jax.enable_x64(x64):
                body = build(table, options.implied_equalities)
                if x64 or getattr(body, "defect", None) != Status.PRECISION:
                    estimate, interrupted = _estimate(body, options)
                    status = Status(int(estimate.status))
                    text = _json(estimate, status, body.dim) if options.json else str(estimate)
                    if interrupted or status != Status.PRECISION:
                        break
    written = write(text)
    # The library's own advice names Python's options, and a precision that has now been tried.
    advice = {Status.PRECISION: "Even float64 does not suffice for this body or tolerance."}
    advice[Status.FLAT] = "The body is flat. --implied-equalities measures it in its affine hull."
    if options.implied_equalities:
        advice[Status.FLAT] = "The body is a single point, or thinner than this precision resolves."
    if status != Status.OK:
        say(f"{status.name.lower()}: {advice.get(status, status.message)}")
    return 0 if written and status == Status.OK else 1


def _estimate(body: Any, options: argparse.Namespace) -> tuple[Any, bool]:
    """The estimate, and whether Ctrl-C cut it short."""
    key, progress = jax.random.key(options.seed), sys.stderr is not None and sys.stderr.isatty()
    try:
        return nsmc.volume(key, body, rtol=options.rtol, progress=progress), False
    except KeyboardInterrupt as interrupt:
        if not hasattr(interrupt, "estimate"):
            raise
        return interrupt.estimate, True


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
