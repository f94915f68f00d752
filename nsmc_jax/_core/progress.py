"""Progress bars, which are opt-in, so that tqdm is imported late."""

import contextlib
from typing import Any


def progress_bar(wanted: bool, **options: Any) -> Any:
    """A context that gives a tqdm bar, or None."""
    if not wanted:
        return contextlib.nullcontext()
    from tqdm.auto import tqdm

    return tqdm(**options)
