"""Running the user's derivative rules now, so that they can be compared as programs.

A rule given to `custom_jvp` or `custom_vjp` is Python that JAX runs when it needs it. A
compiled driver that kept one would keep its closure alive, and use it after the user
had changed it. So each is traced at the call, as far as derivatives can reach.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var, primitives

from jaxaap._jax.jaxprs import all_equations, is_traced, rewritten
from jaxaap._jax.meshes import is_self_contained
from jaxaap._jax.programs import Program, Traced

_DERIVATIVE_RULES = (primitives.custom_jvp_call_p, primitives.custom_vjp_call_p)
_BATCHING_RULE = "custom_vmap_call"


class Reach(NamedTuple):
    """The transformations that a program can meet."""

    order: int | None
    """The most derivatives. None if they are not known yet, as under `jit`."""
    may_batch: bool


def has_rules(traced: Traced) -> bool:
    return any(
        eqn.primitive in _DERIVATIVE_RULES or eqn.primitive.name == _BATCHING_RULE
        for eqn in all_equations(traced.closed.jaxpr)
    )


def reach_of(values: list, own_order: int) -> Reach:
    """Tell what can happen to a driver's inputs. It takes `own_order` derivatives."""
    tracers = list(filter(is_traced, values))
    if tracers and is_staging():
        return Reach(None, True)
    order = own_order + _count_derivatives(tracers)
    # Forward mode through a `custom_vjp` differentiates its backward function.
    return Reach(order + (order > 0), bool(order or tracers))


def is_staging() -> bool:
    """Whether operations are being recorded, as under `jit` and `scan`, and not run."""
    return is_traced(lax.optimization_barrier(np.int32(0)))


def _count_derivatives(tracers: list) -> int:
    """Return how many nested derivatives are being taken of these values."""
    depths = [0]

    def probe(depth: int, values: Any) -> Any:
        depths.append(depth)
        values = [u for u in values if is_traced(u) and is_smooth(jax.typeof(u))]
        identity = jax.custom_jvp(lambda values: values)

        @identity.defjvp
        def _(primals: Any, tangents: Any) -> Any:
            for part in (*primals, *tangents):
                probe(depth + 1, part)
            return primals[0], tangents[0]

        return values and identity(values)

    probe(0, tracers)
    return max(depths)


def without_python_rules(traced: Traced, reach: Reach) -> Program:
    """Return the program, with programs for its rules where that can be done."""
    if reach.order is None:
        return traced.program({})
    known: dict[int, tuple] = {}
    may_batch = reach.may_batch or not is_self_contained(traced.closed.jaxpr)

    def resolve(eqn: JaxprEqn) -> JaxprEqn | None:
        if eqn.primitive.name == _BATCHING_RULE:
            return eqn if may_batch else inline(eqn, eqn.params["call"])
        if eqn.primitive not in _DERIVATIVE_RULES:
            return None
        if not reach.order:
            return inline(eqn, eqn.params["call_jaxpr"])
        try:
            closed, parts = _with_traced_rule(eqn, reach.order - 1)
        except Exception:  # JAX says why, if the rule is ever needed.
            return eqn
        known[id(closed.eqns[-1].params)] = parts
        return _call(eqn, closed)

    inline = lambda eqn, body: _call(eqn, rewritten(body, resolve))
    return replace(traced, closed=rewritten(traced.closed, resolve)).program(known)


def _call(eqn: JaxprEqn, closed: ClosedJaxpr) -> JaxprEqn:
    params = {"call_jaxpr": closed}
    return eqn.replace(primitive=primitives.closed_call_p, params=params)


def _with_traced_rule(eqn: JaxprEqn, order: int) -> tuple[ClosedJaxpr, tuple]:
    """Return a jaxpr that does what `eqn` does, and the fingerprints of its parts."""
    body, types = eqn.params["call_jaxpr"], [atom.aval for atom in eqn.invars]
    if eqn.params["symbolic_zeros"] or eqn.effects:
        raise NotImplementedError("The rule depends on more than its operands.")
    if not all(map(is_smooth, body.out_avals)):
        raise NotImplementedError("A program cannot return an integer's tangent.")
    first = eqn.params["num_consts"]
    moving = [i for i in range(first, len(types)) if is_smooth(types[i])]
    inputs, outputs = list(map(Var, types)), list(map(Var, body.out_avals))
    alone = body.jaxpr.replace(
        constvars=[],
        invars=inputs,
        outvars=outputs,
        eqns=[eqn.replace(invars=[*inputs], outvars=outputs)],
    )

    def call(operands: list, moved: list) -> list:
        given = dict(enumerate(operands)) | dict(zip(moving, moved, strict=True))
        return jax.core.eval_jaxpr(alone, [], *given.values())

    def trace(function: Callable, *inputs: Any) -> Program:
        return without_python_rules(Traced.of(function, *inputs), Reach(order, True))

    is_forward = eqn.primitive is primitives.custom_jvp_call_p
    with eqn.ctx.manager:
        primal = without_python_rules(Traced(body, [], body.out_avals), Reach(0, True))
        build = _forward_rule if is_forward else _backward_rule
        function, programs = build(call, trace, types, moving)
        closed = jax.make_jaxpr(partial(function, primal, *programs))(types)
    if closed.eqns[-1].primitive is not eqn.primitive:
        raise NotImplementedError("The rule has not been kept.")
    return closed, tuple(p.code.fingerprint for p in (primal, *programs))


def _forward_rule(
    call: Callable, trace: Callable, types: list, moving: list[int]
) -> tuple[Callable, tuple]:
    take = lambda operands: [operands[i] for i in moving]
    jvp = lambda x, dx: jax.jvp(partial(call, x), (take(x),), (dx,))
    function = jax.custom_jvp(lambda primal, rule, operands: primal(operands))
    function.defjvp(lambda x, dx: x[1](x[2], take(dx[2])))
    return function, (trace(jvp, types, take(types)),)


def _backward_rule(
    call: Callable, trace: Callable, types: list, moving: list[int]
) -> tuple[Callable, tuple]:
    seen: list = []

    def forward(operands: list) -> tuple[list, list]:
        y, pullback = jax.vjp(partial(call, operands), [operands[i] for i in moving])
        residuals, structure = jax.tree.flatten(pullback)
        seen[:] = structure, *jax.tree.map(jax.typeof, (residuals, y))
        return y, residuals

    def pull_back(saved: Any, dy: list) -> tuple:
        (backward, residuals), places = saved, range(len(types))
        dx = dict(zip(moving, backward(residuals, dy)[0], strict=True))
        return None, None, None, list(map(dx.get, places))

    def save(_: Program, forward: Program, backward: Program, operands: list) -> Any:
        y, residuals = forward(operands)
        return y, (backward, residuals)

    traced_forward = trace(forward, types)
    structure, residuals, y = seen
    backward = lambda residuals, dy: jax.tree.unflatten(structure, residuals)(dy)
    function = jax.custom_vjp(lambda primal, _, __, operands: primal(operands))
    function.defvjp(save, pull_back)
    return function, (traced_forward, trace(backward, residuals, y))


def is_smooth(aval: Any) -> bool:
    """Whether an array, or one of this type, has a tangent."""
    is_array = not isinstance(aval, jax.ref.AbstractRef)
    return is_array and jnp.issubdtype(aval.dtype, jnp.inexact)
