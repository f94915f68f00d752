"""The result of an estimator."""

import dataclasses
import math
import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, ndtri

from nsmc_jax._core.arrays import Array, T, is_traced, library_settings, namespace, select, stacked
from nsmc_jax._status import Status, bits, status_of, union

_LOG_FLOAT_MAX = math.log(sys.float_info.max)
_MAX_COUNT = 2**31 - 256  # A count that float32 holds exactly, and that fits int32.
_MAX_PRINTED_LOG = 600  # Nearer the ends of float64's range, digits come from the logarithm.
_LEAST_PLAIN_POWER = -4  # of ten, below which Python too writes an exponent
_LEAST_DIGITS, _MOST_DIGITS = 3, sys.float_info.dig
_NOT_ESTIMATES = "`combine` takes one or more Estimates, as in combine(first, second)"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """A Monte Carlo result and its error.

    Attributes:
        value: The estimate, real or complex. It underflows or overflows where `log_value` does not.
        log_value: The log of its absolute value.
        stderr: Its standard error, rounding and quadrature errors included. That of a complex
            value is real: the root of the sum of its two parts' squared errors.
        rel_stderr: `stderr / abs(value)`, which is also the standard error of `log_value`.
        ess: The number of equally weighted samples that would be as good.
        num_samples: The number of directions behind it.
        status: A `Status`, as an integer array.

    Example:
        >>> area = nsmc.volume(key, nsmc.Ball([0, 0], 1), num_samples=1024)
        >>> low, high = area.interval(0.99)
        >>> print(f"{area.value:.3f}", area.ok, low < jnp.pi < high)
        3.142 True True
    """

    value: jax.Array
    log_value: jax.Array
    stderr: jax.Array
    rel_stderr: jax.Array
    ess: jax.Array
    num_samples: jax.Array
    status: jax.Array
    _sign: jax.Array  # value / abs(value), also where that is complex
    _log_noise: jax.Array  # the error that more samples shrink
    _log_bias: jax.Array  # the error that they do not
    _dof: jax.Array
    _flags: jax.Array

    @property
    def ok(self) -> jax.Array:
        """Whether the error bar can be trusted."""
        return self.status == Status.OK

    def interval(self, level: float = 0.95) -> tuple[jax.Array, jax.Array]:
        """The ends of a confidence interval for `value`, or for each of its two parts.

        Args:
            level: The probability that it covers the truth.

        Returns:
            The lower and the upper end. For a complex value they are corners of a square.
        """
        half = self._quantile(level) * self.stderr
        if jnp.iscomplexobj(self.value):
            half = jax.lax.complex(half, half)
        return self.value - half, self.value + half

    def log_interval(self, level: float = 0.95) -> tuple[jax.Array, jax.Array]:
        """The ends of a confidence interval for `log_value`, for values out of range.

        Args:
            level: The probability that it covers the truth.

        Returns:
            The lower and the upper end. The lower is -inf if the value may be 0.
        """
        half = self._quantile(level) * self.rel_stderr
        return self.log_value + jnp.log1p(-jnp.minimum(half, 1)), self.log_value + jnp.log1p(half)

    @library_settings()
    def _quantile(self, level: float) -> jax.Array:
        """Student's, by its expansion in the reciprocal of the degrees of freedom."""
        if not is_traced(level) and not 0 < level < 1:
            raise ValueError(f"`level` must lie between 0 and 1, not {level}")
        z, dof = -ndtri((1 - level) / 2), self._dof
        return z + (z**3 + z) / (4 * dof) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * dof**2)

    def __float__(self) -> float:
        """The value in float64, whose range is wider than that of `value` may be."""
        if jnp.iscomplexobj(self.value):
            raise TypeError(f"{self} is complex; use complex(estimate), or `value.real`")
        return float(self._sign) * self._modulus()

    def __complex__(self) -> complex:
        return complex(self._sign) * self._modulus()

    def _modulus(self) -> float:
        log_value = float(self.log_value)
        result = math.exp(log_value) if not log_value > _LOG_FLOAT_MAX else math.inf
        if math.isfinite(log_value) and not sys.float_info.min < result < math.inf:
            raise OverflowError(f"{self} is beyond the range of a float; use `log_value`")
        return result

    def __str__(self) -> str:
        if not isinstance(self.status, jax.Array | np.ndarray) or is_traced(self):
            return f"Estimate(value={self.value}, stderr={self.stderr}, status={self.status})"
        if self.status.dtype == jax.dtypes.float0:
            return f"Estimate(value={self.value}, log_value={self.log_value})"
        shared = self.status.ndim == 0
        status = np.expand_dims(self.status, tuple(range(self.status.ndim, self.value.ndim)))
        with np.errstate(invalid="ignore"):
            errors = (np.asarray(x, float) for x in (self._log_noise, self._log_bias))
            log_error = _log_hypot(*errors)
            texts = np.vectorize(_describe, [object])(self._sign, self.log_value, log_error)
        note = np.vectorize(lambda x: f" ({Status(x).name.lower()})" if x else "", [object])
        notes = note(status)
        texts = np.asarray(texts if shared else texts + notes)
        text = np.array2string(texts, separator=", ", formatter={"all": str})
        return text + notes.item() if shared else text

    def __format__(self, spec: str) -> str:
        # `jax.grad` quotes a result that is no array, while it handles its own TypeError.
        refused = isinstance(sys.exception(), TypeError)
        if refused and sys._getframe(1).f_globals.get("__name__", "").startswith("jax."):
            return "an Estimate: differentiate its `.value` or its `.log_value`"
        return object.__format__(self, spec)

    def __repr__(self) -> str:
        text = str(self)
        return text if text.startswith("Estimate") else f"Estimate({text})"


def estimate_of(
    log_value: Array,
    sign: Array,
    ess: Array,
    num_samples: Array,
    *,
    log_noise: Array,
    log_bias: Array,
    dof: Array,
    flags: Array,
) -> Estimate:
    """From the fields that the others follow from."""
    xp, log_error = namespace(log_value), _log_hypot(log_noise, log_bias)
    build: Callable[..., Estimate] = Estimate  # On the host its fields are NumPy's, for a while.
    return build(
        value=sign * xp.exp(log_value),
        log_value=log_value,
        stderr=xp.exp(log_error),
        rel_stderr=xp.where(log_error == -np.inf, 0, xp.exp(log_error - log_value)),
        ess=ess,
        num_samples=num_samples,
        status=status_of(flags),
        _sign=sign,
        _log_noise=log_noise,
        _log_bias=log_bias,
        _dof=dof,
        _flags=flags,
    )


def with_flags(estimate: Estimate, flags: Array) -> Estimate:
    """With further statuses, which change none of its numbers."""
    flags = estimate._flags | flags
    return dataclasses.replace(estimate, status=status_of(flags), _flags=flags)


def from_parts(real: Estimate, imag: Estimate) -> Estimate:
    """A complex estimate, from those of its two parts in one run."""
    value = jax.lax.complex(real.value, imag.value)
    top = jnp.maximum(real.log_value, imag.log_value)
    phase = jax.lax.complex(*(x._sign * jnp.exp(x.log_value - top) for x in (real, imag)))
    noisier = select(imag._log_noise > real._log_noise, imag, real)
    found = estimate_of(
        _log_hypot(real.log_value, imag.log_value),
        jnp.where(jnp.isfinite(top), phase / jnp.abs(phase), 1),
        noisier.ess,
        real.num_samples,
        log_noise=_log_hypot(real._log_noise, imag._log_noise),
        log_bias=_log_hypot(real._log_bias, imag._log_bias),
        dof=noisier._dof,
        flags=real._flags,
    )
    return _with_value(found, value)


def _with_value(estimate: Estimate, value: jax.Array) -> Estimate:
    """A phase has no derivative here, so a complex estimate takes all of its own from `value`."""
    fixed = jax.lax.stop_gradient(estimate)
    return dataclasses.replace(fixed, value=value, log_value=_log_modulus(fixed.log_value, value))


@jax.custom_jvp
def _log_modulus(known: jax.Array, value: jax.Array) -> jax.Array:
    """`known`, with the derivative of log |value|, which is finite also where one part is 0."""
    return known


@_log_modulus.defjvp
def _log_modulus_jvp(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    return _log_modulus(*primals), jnp.real(tangents[1] / primals[1])


def _log_hypot(log_a: Array, log_b: Array) -> jax.Array:
    return namespace(log_a, log_b).logaddexp(2 * log_a, 2 * log_b) / 2


def _number(sign: complex, log_value: float, digits: int) -> str:
    if isinstance(sign, complex):
        if not math.isfinite(log_value):
            return _number(1, log_value, digits)
        # Both parts end at the same decimal place, so that noise in a small one is not shown.
        if not abs(log_value) < _MAX_PRINTED_LOG:
            return f"({sign:z.{digits - 1}f}) * {_number(1, log_value, digits)}"
        value, power = sign * math.exp(log_value), math.floor(log_value / math.log(10))
        if _LEAST_PLAIN_POWER <= power < digits:
            return f"({value:z.{digits - 1 - power}f})"
        return f"({value / 10.0**power:z.{digits - 1}f})e{power:+03d}"
    if not math.isfinite(log_value) or abs(log_value) < _MAX_PRINTED_LOG:
        return f"{sign * math.exp(log_value):#.{digits}g}".replace(".e", "e").rstrip(".")
    power, rest = divmod(log_value / math.log(10), 1)
    mantissa, carry = f"{sign * 10**rest:.{digits - 1}e}".split("e")
    return f"{mantissa}e{int(power) + int(carry):+d}"


def _describe(sign: complex, log_value: float, log_error: float) -> str:
    """Like `8.78e-55 ± 1.0%`, with as many digits as the error supports."""
    sign, log_value = np.asarray(sign).item(), float(log_value)
    if not math.isfinite(log_error) or not log_value < math.inf:
        return "0" if log_value == -math.inf else _number(sign, log_value, _LEAST_DIGITS)
    if log_error > log_value:
        return f"{_number(sign, log_value, 2)} ± {_number(1, log_error, 2)}"
    share = math.exp(log_error - log_value)
    # The last digit shown is about the error's first. A share just short of 1% counts as 1%.
    digits = min(max(_LEAST_DIGITS, 1 - math.floor(math.log10(share) + 0.05)), _MOST_DIGITS)
    return f"{_number(sign, log_value, digits)} ± {_number(1, math.log(100 * share), 2)}%"


@library_settings()
def combine(*estimates: T) -> T:
    """One estimate from runs of the same quantity with different keys.

    Runs are weighted by `num_samples`: weighting by their own errors would favour those that
    came out low. A run's status carries over, unless it only says that the run stopped early.

    Args:
        *estimates: One or more `Estimate`s of one shape, or dicts of them with the same keys.

    Returns:
        An `Estimate` that rests on all their samples, or a dict of them.

    Example:
        >>> disc = nsmc.Ball([0, 0], 1)
        >>> runs = [nsmc.volume(k, disc, num_samples=1024) for k in jax.random.split(key, 3)]
        >>> print(nsmc.combine(*runs).num_samples)
        3072
    """
    if not estimates:
        raise TypeError(_NOT_ESTIMATES)
    return jax.tree.map(_combine, *estimates, is_leaf=lambda x: not isinstance(x, dict))


def _combine(*estimates: Estimate) -> Estimate:
    if not all(isinstance(estimate, Estimate) for estimate in estimates):
        raise TypeError(_NOT_ESTIMATES)
    if len({estimate.value.shape for estimate in estimates}) > 1:
        raise ValueError("the estimates must all have the same shape")
    runs = jax.tree.map(jnp.asarray, stacked(estimates))
    if not is_traced(runs) and np.all(runs._log_noise > runs._log_bias):
        fields = runs.log_value, runs._log_noise
        pairs = np.hstack([x.reshape(len(estimates), -1) for x in fields])
        if len(np.unique(pairs, axis=0)) < len(estimates):
            raise ValueError("two of the estimates are the same run: use a new key for each")
    counts = jnp.maximum(runs.num_samples, 1).astype(runs.log_value.dtype)
    shares = jnp.expand_dims(counts / counts.sum(0), range(counts.ndim, runs.value.ndim))
    log_value, sign = logsumexp(runs.log_value, 0, shares * runs._sign, return_sign=True)
    log_noise = logsumexp(2 * runs._log_noise, 0, shares**2) / 2
    early = bits(Status.MAX_SAMPLES, Status.INTERRUPTED)
    found = estimate_of(
        log_value,
        sign,
        log_noise=log_noise,
        log_bias=logsumexp(runs._log_bias, 0, jnp.broadcast_to(shares, runs.value.shape)),
        ess=1 / jnp.sum(shares**2 / runs.ess, 0),
        num_samples=jnp.minimum(counts.sum(0), _MAX_COUNT).astype(jnp.int32),
        dof=shares.sum(0) ** 2 / jnp.sum(shares**2 / runs._dof, 0),
        flags=union(runs._flags, axis=0) & ~early,
    )
    return _with_value(found, jnp.sum(shares * runs.value, 0)) if jnp.iscomplexobj(sign) else found
