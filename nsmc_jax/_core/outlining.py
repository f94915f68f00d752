"""Outlining: each run of plain operations in a program becomes one kernel, loops and all.

On a CPU, jaxlib 0.10.2 compiles every fusion by itself, which takes some 20 ms however small it is,
and the runtime makes a call for each. A function that is marked as a small call is compiled whole
instead. XLA marks only tiny loops, so the rest is marked here. That happens as a program is
lowered, when its shapes, its devices and the results that are wanted of it are all known.
"""

import collections
import functools
import os
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.interpreters import batching, mlir, partial_eval

from nsmc_jax._core import rewrites
from nsmc_jax._core.arrays import PyTree, T, is_float
from nsmc_jax._core.cpu import on_cpu
from nsmc_jax._core.extrema import with_stored_operands
from nsmc_jax._core.passes import rewritten, variables, with_bodies
from nsmc_jax._core.random import is_key

_FEWEST = 4  # operations that are worth a kernel; fewer are one fusion as they stand
# A kernel's time to compile grows faster than its length, so a longer loop has its body split.
_LONGEST_LOOP = 2000
_LONGEST_COPY = 2**17  # numbers; a copy of fewer stays in the cache, and is not worth a split
# XLA fails on a kernel that has to call out of itself, so what may be in one is listed.
_PLAIN = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp concatenate convert_element_type copy cos cosh div
    dynamic_slice dynamic_update_slice eq erf erf_inv erfc exp exp2 expm1 floor gather ge gt
    integer_pow iota is_finite le lgamma log log1p logistic lt max min mul name ne neg not
    optimization_barrier or pad platform_index pow random_bits random_unwrap random_wrap reduce
    reduce_and reduce_or reduce_precision reduce_prod rem reshape rev round rsqrt select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt square
    squeeze stack stop_gradient sub tan tanh tile transpose unstack xla_metadata_value xor
    """.split()  # noqa: SIM905
)
_PLAIN_TYPES = frozenset(map(jnp.dtype, ("?", "i1", "i4", "i8", "u4", "u8", "f4", "f8")))


def outlined(fn: Callable[..., T]) -> Callable[..., T]:
    """`fn`, which is not differentiated. It goes beneath the `jit` of every large program."""

    @functools.wraps(fn)
    def run(*args: PyTree) -> T:
        if not on_cpu():
            return fn(*args)
        closed, shapes = jax.make_jaxpr(lambda: fn(*args), return_shape=True)()
        given = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
        arrays = {name: x for name, x in given.items() if isinstance(x, jax.Array)}
        known = {name: x for name, x in given.items() if name not in arrays}
        jaxpr = closed.jaxpr.replace(constvars=list(known), invars=list(arrays))
        closed = core.ClosedJaxpr(jaxpr, list(known.values()))
        outputs = _outlined_p.bind(*arrays.values(), call_jaxpr=closed)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return run if rewrites.NEEDED else rewritten(fn, with_stored_operands)


def _lower(ctx: mlir.LoweringRuleContext, *args: PyTree, call_jaxpr: core.ClosedJaxpr) -> PyTree:
    call_jaxpr = with_stored_operands(call_jaxpr)
    if _may_outline(ctx.module_context):
        call_jaxpr = _with_kernels(rewrites.flattened(call_jaxpr))
    else:
        call_jaxpr = rewrites.with_fences(call_jaxpr)
    return mlir.core_call_lowering(ctx, *args, name="outlined", call_jaxpr=call_jaxpr)


def _may_outline(module: mlir.ModuleContext) -> bool:
    """Not where XLA may add communication, or is told to give elementwise work to a library."""
    devices: PyTree = module.axis_context
    if isinstance(devices, mlir.ShardingContext):
        alone = devices.num_devices == 1
    else:
        alone = set(devices.manual_axes) == set(devices.mesh.axis_names)
    flags = os.environ.get("XLA_FLAGS", "").lower()
    return alone and tuple(module.platforms) == ("cpu",) and "eltwise" not in flags


def _with_kernels(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    needed = set(variables(closed.jaxpr.outvars))
    eqns: list[core.JaxprEqn] = []
    for plain, stage in _stages(closed.jaxpr):
        if plain and (len(stage) >= _FEWEST or any(map(_is_loop, stage))):
            stage = [_kernel_of(stage, needed, closed)]
        else:
            stage = [new for eqn in stage for new in _outside_kernels(eqn)]
        needed.update(x for eqn in stage for x in variables(eqn.invars))
        eqns = stage + eqns
    return closed.replace(jaxpr=closed.jaxpr.replace(eqns=eqns))


def _outside_kernels(eqn: core.JaxprEqn) -> list[core.JaxprEqn]:
    if _is_loop(eqn):
        return [with_bodies(eqn, _with_kernels)]
    return rewrites.fence_after(eqn)


def _stages(jaxpr: core.Jaxpr) -> list[tuple[bool, list[core.JaxprEqn]]]:
    """Its operations in stages that are plain and not in turn, from the last stage to the first.

    Each operation is put off for as long as it can be, which keeps it with what uses it.
    """
    stages: dict[int, list[core.JaxprEqn]] = collections.defaultdict(list)
    needed_in: dict[core.Var | None, int] = collections.defaultdict(int)
    makers = {x: eqn for eqn in jaxpr.eqns for x in eqn.outvars}
    for eqn in reversed(jaxpr.eqns):
        inputs = variables(eqn.invars)
        world = [None] if eqn.effects else []  # which each effect takes, and gives to the next
        # A hint for XLA must stay beside the operation that it is about.
        is_hint = eqn.primitive.name == "xla_metadata_value" and inputs
        plain = _is_plain(makers.get(inputs[0], eqn) if is_hint else eqn) and not _is_large_update(
            eqn
        )
        stage = max((needed_in[x] for x in (*eqn.outvars, *world)), default=0)
        stage += (stage % 2 == 0) != plain
        stages[stage].append(eqn)
        needed_in.update({x: max(needed_in[x], stage) for x in (*inputs, *world)})
    return [(stage % 2 == 0, stages[stage][::-1]) for stage in sorted(stages)]


def _is_plain(eqn: core.JaxprEqn) -> bool:
    if _is_loop(eqn):
        return _length(eqn) <= _LONGEST_LOOP and all(map(_is_plain, _inside(eqn)))
    kinds: PyTree = [x.aval for x in (*eqn.invars, *eqn.outvars)]
    if not all(getattr(x, "dtype", None) in _PLAIN_TYPES or is_key(x) for x in kinds):
        return False
    if eqn.primitive.name in rewrites.REDUCERS:
        return not is_float(kinds[0]) or kinds[0].size < rewrites.LIBRARY_SIZE
    return eqn.primitive.name in _PLAIN


def _is_large_update(eqn: core.JaxprEqn) -> bool:
    """A kernel cannot write into its argument, so it would copy all that is to stay as it is."""
    kinds: PyTree = [x.aval for x in eqn.invars]
    is_update = eqn.primitive.name == "dynamic_update_slice"
    return is_update and kinds[0].size - kinds[1].size > _LONGEST_COPY


def _inside(eqn: core.JaxprEqn) -> list[core.JaxprEqn]:
    return [x for body in core.jaxprs_in_params(eqn.params) for x in body.eqns]


def _length(eqn: core.JaxprEqn) -> int:
    return 1 + sum(map(_length, _inside(eqn)))


def _is_loop(eqn: core.JaxprEqn) -> bool:
    return eqn.primitive.name in rewrites.LOOPS


def _kernel_of(
    stage: list[core.JaxprEqn], needed: set[core.Var], whole: core.ClosedJaxpr
) -> core.JaxprEqn:
    """One operation for a stage of `whole`, with those of its results that are `needed` later."""
    made = dict.fromkeys(x for eqn in stage for x in eqn.outvars)
    read = dict.fromkeys(x for eqn in stage for x in variables(eqn.invars) if x not in made)
    constants = zip(whole.jaxpr.constvars, whole.consts, strict=True)
    known = {name: value for name, value in constants if name in read}
    inputs, outputs = [x for x in read if x not in known], [x for x in made if x in needed]
    source = whole.jaxpr.debug_info.with_unknown_names()
    body = core.Jaxpr(list(known), inputs, outputs, stage, debug_info=source)
    params = {"call_jaxpr": core.ClosedJaxpr(body, list(known.values()))}
    return stage[0].replace(primitive=_kernel_p, invars=[*inputs], outvars=outputs, params=params)


def _as_small_call(*args: jax.Array, call_jaxpr: core.ClosedJaxpr) -> list[jax.Array]:
    """XLA aborts on one that does not read all of its arguments.

    So a further result reads a number of each. One barrier keeps XLA from dropping that result, and
    the other from writing a constant argument into the kernel.
    """

    @jax.jit
    def kernel(given: list[jax.Array | None]) -> PyTree:
        inputs = [jnp.zeros_like(y) if x is None else x for x, y in zip(given, args, strict=True)]
        firsts = [_first(x) for x in given if x is not None]
        outputs = _call_p.bind(*inputs, call_jaxpr=call_jaxpr)
        return outputs, jax.lax.concatenate(firsts, 0) if firsts else None

    found = kernel(jax.lax.optimization_barrier([x if x.size else None for x in args]))
    found = set_xla_metadata(found, xla_cpu_small_call="true", inlineable="false")
    return jax.lax.optimization_barrier(found)[0]


@jax.jit
def _first(x: jax.Array) -> jax.Array:
    x = jax.random.key_data(x) if is_key(x) else x
    return jax.lax.slice(x.ravel(), (0,), (1,)).astype(bool)


def _call_primitive(name: str, lowering: Callable[..., PyTree]) -> core.Primitive:
    """One that calls a jaxpr, and differs from a plain call only in how it is lowered."""

    def batch(axis: PyTree, args: PyTree, axes: PyTree, call_jaxpr: core.ClosedJaxpr) -> PyTree:
        if all(x is None for x in axes):
            return primitive.bind(*args, call_jaxpr=call_jaxpr), [None] * len(call_jaxpr.out_avals)
        batched = jax.vmap(core.jaxpr_as_fun(call_jaxpr), tuple(axes), axis_size=axis.size)
        return outlined(batched)(*args), [0] * len(call_jaxpr.out_avals)

    primitive = core.Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(lambda *args, call_jaxpr: core.jaxpr_as_fun(call_jaxpr)(*args))
    primitive.def_effectful_abstract_eval(
        lambda *_, call_jaxpr: (call_jaxpr.out_avals, call_jaxpr.effects)
    )
    mlir.register_lowering(primitive, lowering, cacheable=False)
    batching.fancy_primitive_batchers[primitive] = batch
    partial_eval.dce_rules[primitive] = partial_eval.dce_jaxpr_closed_call_rule
    return primitive


if rewrites.NEEDED:
    _call_p = _call_primitive("call", functools.partial(mlir.core_call_lowering, name="call"))
    _outlined_p = _call_primitive("outlined", _lower)
    _kernel_p = _call_primitive("kernel", mlir.lower_fun(_as_small_call))
