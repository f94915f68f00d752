"""Progress bars, which are opt-in, so that tqdm is imported late."""

import contextlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm


def progress_bar(
    wanted: bool, **options: object
) -> "contextlib.AbstractContextManager[tqdm | None]":
    """A context that gives a tqdm bar with these options, or None."""
    if not wanted:
        return contextlib.nullcontext()
    from tqdm import auto

    return auto.tqdm(**options)  # type: ignore[call-overload]
