"""Taking the work that does not depend on x out of a map.

XLA moves such work out of a bare loop, but not out of nested loops. Moving it here also
keeps it out of the map's estimated cost.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, primitives
from jax.sharding import Sharding

from jaxaap._jax.operations import kind_of


def without_invariants(
    function: Callable[[Any], Any], x: Any
) -> tuple[Callable, Jaxpr]:
    """Do the invariant work now. Return the rest, as a function and as a program."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(x)
    jaxpr = closed.jaxpr
    eqns: list[JaxprEqn] = []
    outputs = _inline(jaxpr, [*jaxpr.constvars, *jaxpr.invars], eqns)
    kept = _worth_keeping(jaxpr.constvars, eqns)
    rest, inputs = _needed_for(outputs, eqns, kept)
    ahead, _ = _needed_for(inputs, [e for e in eqns if not e.effects], set())

    def program(invars: list, eqns: list[JaxprEqn], outvars: list) -> Jaxpr:
        effects = set().union(*(eqn.effects for eqn in eqns))
        parts = {"invars": invars, "eqns": eqns, "outvars": outvars}
        return jaxpr.replace(constvars=[], effects=effects, **parts)

    first = program(jaxpr.constvars, ahead, inputs)
    values = jax.core.eval_jaxpr(first, [], *closed.consts)
    remainder = program([*inputs, *jaxpr.invars], rest, outputs)

    def evaluate(x: Any) -> Any:
        results = jax.core.eval_jaxpr(remainder, [], *values, *jax.tree.leaves(x))
        return jax.tree.unflatten(jax.tree.structure(shapes), map(jnp.asarray, results))

    return evaluate, remainder


def _inline(jaxpr: Jaxpr, inputs: list, eqns: list[JaxprEqn]) -> list:
    """Append the equations, and those of each `jit` among them. Return the outputs."""
    names = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
    read = lambda atoms: [a if isinstance(a, Literal) else names[a] for a in atoms]
    for eqn in jaxpr.eqns:
        if _is_plain_call(eqn):
            results = _inline(eqn.params["jaxpr"].jaxpr, read(eqn.invars), eqns)
        else:
            results = [Var(variable.aval) for variable in eqn.outvars]
            eqns.append(eqn.replace(invars=read(eqn.invars), outvars=results))
        names.update(zip(eqn.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _is_plain_call(eqn: JaxprEqn) -> bool:
    if eqn.primitive is not primitives.jit_p or eqn.params["jaxpr"].consts:
        return False
    shardings = (*eqn.params["in_shardings"], *eqn.params["out_shardings"])
    return not any(isinstance(sharding, Sharding) for sharding in shardings)


def _worth_keeping(constants: list[Var], eqns: list[JaxprEqn]) -> set[Var]:
    """Return the invariant values to compute once.

    Mere arithmetic on smaller arrays, such as a table of differences, is left in the
    map. XLA fuses it into its reader, and it takes no memory.
    """
    size = lambda u: math.prod(getattr(u.aval, "shape", ()))
    # For each invariant value, the size of the largest kept one that it is made from.
    sources, kept = {u: size(u) for u in constants}, set(constants)
    for eqn in eqns:
        inputs = [u for u in eqn.invars if isinstance(u, Var)]
        is_sized = all(isinstance(size(u), int) for u in (*inputs, *eqn.outvars))
        if eqn.effects or not is_sized or not all(u in sources for u in inputs):
            continue
        kind, source = kind_of(eqn), max((sources[u] for u in inputs), default=0)
        for u in eqn.outvars:
            is_cheap = kind == "free" or (kind == "arithmetic" and size(u) > source)
            sources[u] = source if is_cheap else size(u)
            kept |= set() if is_cheap else {u}
    return kept


def _needed_for(outputs: list, eqns: list[JaxprEqn], known: set) -> tuple[list, list]:
    """Return the equations that lead to `outputs`, and the `known` values they read."""
    needed = dict.fromkeys(u for u in outputs if isinstance(u, Var))
    chosen = []
    for eqn in reversed(eqns):
        if eqn.effects or any(u in needed and u not in known for u in eqn.outvars):
            chosen.append(eqn)
            needed |= dict.fromkeys(u for u in eqn.invars if isinstance(u, Var))
    made = {u for eqn in chosen for u in eqn.outvars}
    return chosen[::-1], [u for u in needed if u in known and u not in made]
