"""The `nsmc` command."""

import contextlib
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from nsmc_jax._cli.options import parser
from nsmc_jax._cli.output import say
from nsmc_jax._cli.volume import measure
from nsmc_jax._files import PolytopeFileError, PolytopeFileWarning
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
        options = parser().parse_args(argv)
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
