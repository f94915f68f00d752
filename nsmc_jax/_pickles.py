"""The modules in which stored pickles look for classes that have since moved."""

import sys

from nsmc_jax import _geometry, _io
from nsmc_jax._estimators import gradient, minimize
from nsmc_jax._geometry import segments
from nsmc_jax._io import text
from nsmc_jax._methods import directions

_MOVED = {
    "_bodies.segments": segments,
    "_files": _io,
    "_files.text": text,
    "_gradient": gradient,
    "_lines": _geometry,
    "_lines.segments": segments,
    "_methods.independent": directions,
    "_optimize": minimize,
}

sys.modules.update({f"nsmc_jax.{old}": module for old, module in _MOVED.items()})
