"""Where the pickles of version 0.1 look for `Segments`."""

from nsmc_jax._lines.segments import Segments

__all__ = ["Segments"]
