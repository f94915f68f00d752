"""Tuning once, for the many steps of a loop."""

from collections.abc import Callable

import jax

from nsmc_jax._core.arrays import PyTree
from nsmc_jax._methods.plan import Plan, Tune, Tuned


def tune(
    estimator: Callable[..., PyTree], key: jax.Array, *arguments: PyTree, **options: PyTree
) -> Plan:
    """Choose a method and fit it once, so that later estimates compile sooner and cost less.

    `estimator(..., method=plan)` then runs that method alone, in one round of fixed size, and still
    has its error bar and status. If the problem has moved too far from the plan, the status is not
    ok. `tune(..., method=plan)` refits the plan and keeps its method, size and structure. That also
    works under `jit`, where a first plan cannot be made.

    Args:
        estimator: `volume`, `integrate` or any other estimator, or a function that passes its
            keyword arguments on to one.
        key: A `jax.random` key. Give the steps other keys.
        *arguments: Those of `estimator` that follow the key.
        **options: Its keyword arguments. The plan's size is `num_samples`, or else is chosen for
            the tolerance. A `method` must be given here, and not within `estimator`.

    Returns:
        A plan, which is a pytree. It prints its method and the reason for it, and it pickles.

    Example:
        >>> plan = nsmc.tune(nsmc.volume, key, nsmc.Ball([0, 0], 1))
        >>> print(f"{nsmc.volume(key, nsmc.Ball([5, 0], 2), method=plan).value:.2f}")
        12.57
    """
    if not callable(estimator):
        raise TypeError(f"`estimator` must be a function such as nsmc.volume, not {estimator!r}")
    try:
        estimator(key, *arguments, **options | {"method": Tune(options.get("method"))})
    except Tuned as tuned:
        return tuned.plan
    raise TypeError("`estimator` must be an estimator such as nsmc.volume, or pass `method` to one")
