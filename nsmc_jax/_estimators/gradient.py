"""Gradients with error bars, from repeats with independent keys."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from nsmc_jax._core.arrays import Array, PyTree, as_count, epsilon, library_settings
from nsmc_jax._engine.budget import Tolerance
from nsmc_jax._engine.errors import MOST_ROUNDING, shortfall
from nsmc_jax._engine.reporting import progress_bar, watching
from nsmc_jax._engine.stopping import next_size
from nsmc_jax._estimate import Estimate
from nsmc_jax._estimators.losses import as_scalar, check_loss, strongly_typed
from nsmc_jax._status import Status, bits, flag, status_of, union, warn_unless_ok

_FIRST_REPEATS, _FEWEST_REPEATS = 32, 8  # enough to judge a tail, and a variance
# While the tail is in doubt, a run goes on to this many repeats. It grows by a large factor, since
# every test of the tail is a chance for a heavy one to pass.
_REPEATS_IN_DOUBT, _DOUBT_GROWTH = 512, 4
# A variance is trusted if the repeats look normal, or if this many of them contribute to it.
_MOST_KURTOSIS, _FEWEST_CONTRIBUTORS = 4.2, 28
_LOG_MANY_ERRORS = 5  # a value that may be 0 is taken to be e^5 of its standard errors in size


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Gradient:
    """What `gradient` returns.

    Attributes:
        value: The gradient, a pytree like the parameters.
        stderr: The standard error of each component, in the same form.
        rel_stderr: The norm of `stderr` over that of `value`.
        repeats: The number of keys behind it.
        status: A `Status`: that of an estimate that failed, or else the repeats' own.
    """

    value: PyTree
    stderr: PyTree
    rel_stderr: float
    repeats: int
    status: Status

    @property
    def ok(self) -> bool:
        """Whether the error bars can be trusted, and meet the tolerance."""
        return self.status == Status.OK

    def __repr__(self) -> str:
        note = "" if self.ok else f", {self.status.name.lower()}"
        value = f"{self.value:.4g} " if getattr(self.value, "shape", None) == () else ""
        return f"Gradient({value}± {self.rel_stderr:.2%} in norm from {self.repeats} repeats{note})"


def gradient(
    key: jax.Array,
    fn: Callable[[jax.Array, PyTree], jax.Array],
    params: PyTree,
    *,
    rtol: float = 0.05,
    atol: float | None = None,
    max_repeats: int = 1024,
    progress: bool = False,
) -> Gradient:
    """The mean gradient of a noisy function, with a standard error for each component.

    Args:
        key: A `jax.random` key. Repeat i uses `jax.random.fold_in(key, i)`.
        fn: `fn(key, params)` gives a scalar, such as an estimate's `log_value`.
        params: A pytree of floating-point arrays, such as a body.
        rtol: Repeat until the norm of `stderr` is at most `atol + rtol` times that of `value`.
        atol: What a gradient that may be 0 needs.
        max_repeats: The cap, beyond which the status is `MAX_SAMPLES`.
        progress: Show a progress bar.

    Returns:
        A `Gradient`, with `value` and `stderr` in the form of `params`, and a `status`.

    Example:
        >>> def area(key, radius):
        ...     return nsmc.volume(key, nsmc.Ball([0, 0], radius)).value
        >>> found = nsmc.gradient(key, area, 1.0)
        >>> print(f"{found.value:.3f}", found.ok)
        6.283 True
    """
    check_loss("gradient", "fn", key, fn, params)
    tolerance = Tolerance.of(rtol, atol)
    most, params = as_count("max_repeats", max_repeats, _FEWEST_REPEATS), strongly_typed(params)
    differentiate = jax.grad(lambda params, key: as_scalar("fn", fn(key, params)))
    repeats, wanted = _Repeats(), min(_FIRST_REPEATS, most)
    with progress_bar(progress, unit=" repeats") as bar, np.errstate(all="ignore"):
        while repeats.count < wanted and not repeats.flags:
            with watching() as seen:
                found = jax.device_get(
                    differentiate(params, jax.random.fold_in(key, repeats.count))
                )
            repeats.add(np.concatenate([np.ravel(x) for x in jax.tree.leaves(found)]), seen)
            if bar is not None:
                bar.total = wanted
                bar.update()
            if repeats.count == wanted:
                wanted, flags = repeats.review(tolerance, most)
        mean, (noise, bias) = repeats.mean(), repeats.errors()
        stderr = np.hypot(noise, bias)
        share = float(np.linalg.norm(stderr) / np.linalg.norm(mean)) if stderr.any() else 0.0

    status = Status(int(status_of(repeats.flags or flags)))
    with library_settings():
        flat, unravel = ravel_pytree(params)
        value, stderr = (unravel(jnp.asarray(x, flat.dtype)) for x in (mean, stderr))
    result = Gradient(value, stderr, share, repeats.count, status)
    warn_unless_ok(status, result)
    return result


class _Repeats:
    """Sums of powers of the gradients, about the first, in float64."""

    def __init__(self) -> None:
        self.count = 0
        self.flags: Array = np.array(bits())
        self.first, self.sums = np.zeros(0), np.zeros((4, 1))
        self.variance, self.systematic = 0.0, 0.0  # relative, summed over the repeats

    def add(self, found: np.ndarray, seen: list[Estimate]) -> None:
        self.first = self.first if self.count else found.astype(float)
        self.sums = self.sums + (found - self.first) ** np.arange(1, 5)[:, None]
        self.count += 1
        seen = jax.device_get(seen)
        self.flags = union([x._flags for x in seen])
        self.flags = self.flags or flag(~np.isfinite(found).all(), Status.NO_SLOPE)
        variances = [np.nan_to_num(1 / x.ess - 1 / x.num_samples, posinf=0).max() for x in seen]
        self.variance += max(variances, default=0)
        self.systematic += max(map(_systematic, seen), default=0)

    def mean(self) -> np.ndarray:
        return self.first + self.sums[0] / self.count

    def _central(self) -> tuple[np.ndarray, np.ndarray]:
        """The sums of the second and of the fourth powers of the deviations."""
        (_, two, three, four), shift = self.sums, self.sums[0] / self.count
        fourths = four - 4 * shift * three + 6 * shift**2 * two - 3 * self.count * shift**4
        return np.maximum(two - self.count * shift**2, 0), np.maximum(fourths, 0)

    def errors(self) -> tuple[np.ndarray, np.ndarray]:
        """The standard error, widened for skewness as in `Spread`, and the systematic error.

        A function of an estimate, its logarithm included, is biased by about its variance.
        """
        (squares, fourths), count, size = self._central(), self.count, abs(self.mean())
        noise = np.sqrt((squares + np.sqrt(fourths) / 2) / count / (count - 1))
        ratio = self.variance / count * np.minimum(size, np.sqrt(squares / self.variance))
        return noise, np.nan_to_num(ratio) + self.systematic / count * size + epsilon() * size.max()

    def review(self, tolerance: Tolerance, most: int) -> tuple[int, Array]:
        """How many repeats to have, and the statuses if that is all."""
        noise, bias = (np.asarray(np.linalg.norm(error)) for error in self.errors())
        allowed = tolerance.atol + tolerance.rtol * np.linalg.norm(self.mean())
        short = shortfall(noise, bias, allowed)

        # Among many components a few look heavy by chance, so each counts by its variance.
        squares, fourths = self._central()
        few = squares**2 < min(_FEWEST_CONTRIBUTORS, self.count / _MOST_KURTOSIS) * fourths
        heavy = noise > bias and squares[few].sum() > squares.sum() / 2
        doubtful = (heavy or not allowed) and self.count < _REPEATS_IN_DOUBT
        wanted = next_size(self.count, short, most, _DOUBT_GROWTH if doubtful else 1)
        flags = flag(heavy, Status.HEAVY_TAIL)
        flags |= flag(short > 0 or not bias < allowed, Status.MAX_SAMPLES)
        return min(math.ceil(wanted), most), flags


def _systematic(estimate: Estimate) -> float:
    """An estimate's systematic error, relative to its value, or to its noise if that may be 0."""
    size = np.logaddexp(estimate.log_value, estimate._log_noise + _LOG_MANY_ERRORS)
    return float(np.nan_to_num(np.exp(estimate._log_bias - size)).clip(max=MOST_ROUNDING).max())
