"""Tracing a function, and reading and rewriting its jaxpr at every depth."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    Var,
    primitives,
    subjaxprs,
)
from jax.sharding import AxisType, Sharding, use_abstract_mesh

# Returns an equation's replacement, or None to look inside it.
Replace = Callable[[JaxprEqn], JaxprEqn | None]

_NESTING = {
    *("checkpoint", "closed_call", "cond", "eval_jaxpr", "jit", "remat2"),
    *("scan", "shard_map", "while"),
}


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_jit_disabled() -> bool:
    return jax.config.jax_disable_jit  # type: ignore[attr-defined]


def hoist_closure(function: Callable, *examples: Any) -> tuple[Callable, list]:
    """Trace `function`. Return `pure, constants`, with pure(constants, *x) the same.

    Unlike `jax.closure_convert`, this also hoists integer and batched tracers.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    # A jaxpr may hold the values of its constants, which would keep tracers alive.
    inputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
    jaxpr = closed.jaxpr.replace(constvars=[], invars=inputs)
    structure = jax.tree.structure(shapes)

    def pure(constants: list, *x: Any) -> Any:
        outputs = jax.core.eval_jaxpr(jaxpr, [], *constants, *jax.tree.leaves(x))
        return jax.tree.unflatten(structure, outputs)

    return pure, list(closed.consts)


def equations(function: Callable[[Any], Any], example: Any) -> Iterator[JaxprEqn]:
    """Yield the operations that `function` is made of, at any depth."""
    return all_equations(jax.make_jaxpr(function)(example).jaxpr)


def detached(function: Callable[[], Any]) -> Any:
    """Call `function` with no tangent going in, not even through its closure."""
    if is_jit_disabled():  # Tracing would hide the numbers from the user.
        return jax.lax.stop_gradient(function())
    pure, constants = hoist_closure(function)
    return pure([c if is_ref(c) else jax.lax.stop_gradient(c) for c in constants])


def is_ref(value: Any) -> bool:
    return isinstance(jax.typeof(value), jax.ref.AbstractRef)


def repeat(
    step: Callable[[Any, None], Any], carry: Any, length: int, unroll: bool = False
) -> Any:
    """`lax.scan` with no inputs. Unlike it, this can make no steps without `jit`."""
    with jax.disable_jit(is_jit_disabled() and length > 0):
        return jax.lax.scan(step, carry, length=length, unroll=unroll)


def call_rewritten(
    replace_in: Callable[[Jaxpr], Replace], function: Callable, *inputs: Any
) -> Any:
    """Trace `function`, rewrite its program by `replace_in(program)`, and run that."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
    jaxpr = rewritten(closed.jaxpr, replace_in(closed.jaxpr))
    return evaluator(jaxpr, closed.consts, shapes)(inputs)


def with_replaced(
    function: Callable[[Any], Any],
    x: Any,
    substitute: Callable[[JaxprEqn], Callable | None],
) -> Callable[[Any], Any]:
    """Return `function` for inputs like x, with the operations that have a substitute.

    Those in the user's derivative rules, and in the functions that have one, are kept.
    """

    def replace(eqn: JaxprEqn) -> JaxprEqn | None:
        if eqn.primitive.name in _NESTING:
            return None
        other = substitute(eqn)
        return eqn if other is None else call_of(other, eqn, eqn.invars)

    closed, shapes = jax.make_jaxpr(function, return_shape=True)(x)
    jaxpr = rewritten(closed.jaxpr, replace)
    is_same = jaxpr is closed.jaxpr
    return function if is_same else evaluator(jaxpr, closed.consts, shapes)


def call_of(function: Callable, eqn: JaxprEqn, inputs: list) -> JaxprEqn:
    """Return what takes the place of `eqn`. `function` must trace to one equation."""
    avals, eqns = [atom.aval for atom in inputs], []
    trace = lambda: eqns.extend(jax.make_jaxpr(function)(*avals).eqns)
    with eqn.ctx.manager:
        if axes := set(avals[0].manual_axis_type.varying):
            # JAX tracks over which axes a value varies only inside a `shard_map`.
            mesh = avals[0].sharding.mesh.update_axis_types(
                dict.fromkeys(axes, AxisType.Auto)
            )
            with use_abstract_mesh(mesh):
                jax.eval_shape(
                    jax.shard_map(trace, in_specs=(), out_specs=None, axis_names=axes)
                )
        else:
            trace()
    (call,) = eqns
    return call.replace(invars=inputs, outvars=eqn.outvars)


def evaluator(jaxpr: Jaxpr, constants: list, shapes: Any) -> Callable[[Any], Any]:
    def evaluate(x: Any) -> Any:
        outputs = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(x))
        return jax.tree.unflatten(jax.tree.structure(shapes), map(jnp.asarray, outputs))

    return evaluate


def all_equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    pending = [jaxpr]
    while pending:
        jaxpr = pending.pop()
        pending += subjaxprs(jaxpr)
        yield from jaxpr.eqns


def rewritten(value: Any, replace: Replace) -> Any:
    """Rewrite a jaxpr, or those in a parameter. With no change, return `value`."""
    if isinstance(value, Jaxpr):
        eqns = [replace(eqn) or _rewritten_inside(eqn, replace) for eqn in value.eqns]
        return value if _are_same(eqns, value.eqns) else value.replace(eqns=eqns)
    if isinstance(value, ClosedJaxpr):
        jaxpr = rewritten(value.jaxpr, replace)
        return value if jaxpr is value.jaxpr else ClosedJaxpr(jaxpr, value.consts)
    if isinstance(value, tuple):
        items = [rewritten(item, replace) for item in value]
        rebuild = getattr(value, "_make", tuple)
        return value if _are_same(items, value) else rebuild(items)
    return value


def _rewritten_inside(eqn: JaxprEqn, replace: Replace) -> JaxprEqn:
    params = {name: rewritten(value, replace) for name, value in eqn.params.items()}
    is_same = _are_same(params.values(), eqn.params.values())
    return eqn if is_same else eqn.replace(params=params)


def _are_same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def inlined(
    closed: ClosedJaxpr, inputs: list, takes: Callable[[JaxprEqn], bool], found: dict
) -> tuple[list[JaxprEqn], list]:
    """Return the equations and outputs, with the body of each call that it `takes`.

    The constants of all of them are added to `found`, as (variable, value) by `id`.
    """
    jaxpr, eqns = closed.jaxpr, []
    names = dict(zip(jaxpr.invars, inputs, strict=True))
    for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
        names[variable] = found.setdefault(id(value), (Var(variable.aval), value))[0]
    read = lambda atoms: [a if isinstance(a, Literal) else names[a] for a in atoms]
    for eqn in jaxpr.eqns:
        if takes(eqn):
            body = eqn.params["jaxpr" if "jaxpr" in eqn.params else "call_jaxpr"]
            inner, results = inlined(body, read(eqn.invars), takes, found)
        else:
            results = [Var(variable.aval) for variable in eqn.outvars]
            inner = [eqn.replace(invars=read(eqn.invars), outvars=results)]
        eqns += inner
        names.update(zip(eqn.outvars, results, strict=True))
    return eqns, read(jaxpr.outvars)


def is_plain_jit(eqn: JaxprEqn) -> bool:
    """Whether this is a `jit` that fixes no sharding, and so can be inlined."""
    if eqn.primitive is not primitives.jit_p:
        return False
    shardings = (*eqn.params["in_shardings"], *eqn.params["out_shardings"])
    return not any(isinstance(sharding, Sharding) for sharding in shardings)
