"""The work in a traced map: how much, of what kind, and which part depends on x."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Var, jaxprs_in_params

from jaxaap._jax.jaxprs import evaluator, inlined, is_plain_jit

_KINDS = {
    "free": "broadcast_in_dim convert_element_type copy copy_p expand_dims iota "
    "reshape squeeze stop_gradient optimization_barrier real imag pvary pcast "
    "reshard sharding_constraint name transpose",
    "arithmetic": "abs add add_any and ceil clamp complex concatenate conj div "
    "dynamic_slice dynamic_update_slice eq floor ge gt integer_pow is_finite le lt max "
    "min mul ne neg not or pad rev round rsqrt select_n sign slice split sqrt square "
    "stack sub tile unstack xor",
    "special": "erf erfc exp exp2 expm1 log log1p logistic tanh",
    "serial": "acos acosh asin asinh atan atan2 atanh cbrt cos cosh pow rem sin sinh "
    "tan",
    "reduction": "argmax argmin cumprod cumsum reduce_and reduce_max reduce_min "
    "reduce_or reduce_prod reduce_sum",
    "indexed": "gather lu_pivots_to_permutation scatter scatter-add scatter_add",
}
_KIND_OF = {name: kind for kind, names in _KINDS.items() for name in names.split()}
_CALLS = {
    *("checkpoint", "closed_call", "cond", "custom_jvp_call", "custom_vjp_call"),
    *("custom_linear_solve", "eval_jaxpr", "jit", "remat2", "scan"),
}
_ORDERING = {
    *("max", "min", "clamp", "abs", "lt", "le", "gt", "ge", "sort", "top_k"),
    *("reduce_max", "reduce_min", "argmax", "argmin", "cummax", "cummin"),
    *("scatter-max", "scatter-min", "scatter_max", "scatter_min"),
    *("reduce_window_max", "reduce_window_min"),
}
# Rough multiples of n^3 for a matrix of order n.
_FACTORISATIONS = {"cholesky": 1, "lu": 1, "triangular_solve": 1, "eigh": 20, "svd": 40}


def kind_of(eqn: JaxprEqn) -> str:
    return _KIND_OF.get(eqn.primitive.name, "unknown")


def count_operations(jaxpr: Jaxpr) -> Counter[str]:
    """Return the entries that each kind of operation handles, and the "calls" made.

    What is not understood counts as "unknown": a callback, a loop of unknown length, a
    collective or a symbolic size.
    """
    total: Counter[str] = Counter()
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        if name not in _CALLS:
            total += _count(eqn)
            continue
        repeats = eqn.params["length"] if name == "scan" else 1
        if jax.export.is_symbolic_dim(repeats):
            return Counter(unknown=1)
        for inner in jaxprs_in_params(eqn.params):
            total.update({k: repeats * v for k, v in count_operations(inner).items()})
    return total


def _count(eqn: JaxprEqn) -> Counter[str]:
    name = eqn.primitive.name
    inputs, outputs = _sizes(eqn.invars), _sizes(eqn.outvars)
    if any(map(jax.export.is_symbolic_dim, inputs + outputs)):
        return Counter(unknown=1)
    if name == "dot_general":
        (summed, _), _ = eqn.params["dimension_numbers"]
        shape = getattr(eqn.invars[0].aval, "shape", ())
        products = outputs[0] * math.prod(shape[axis] for axis in summed)
        return Counter(product=products, arithmetic=sum(inputs), calls=1)
    if name == "conv_general_dilated":
        kernel = getattr(eqn.invars[1].aval, "shape", ())
        channels = max(kernel[eqn.params["dimension_numbers"].rhs_spec[0]], 1)
        products = outputs[0] * inputs[1] // channels
        return Counter(product=products, arithmetic=sum(inputs), library_calls=1)
    if name in _FACTORISATIONS:
        order = getattr(eqn.invars[0].aval, "shape", (1,))[-1]
        entries = _FACTORISATIONS[name] * order * max(inputs)
        return Counter(factorisation=entries, library_calls=1)
    kind = kind_of(eqn)
    if kind in ("reduction", "indexed"):
        size = outputs[0] if name == "gather" else inputs[-1]
        return Counter({kind: size, "calls": 1})
    return Counter({kind: 1 if kind == "unknown" else outputs[0] if outputs else 0})


def _sizes(variables: Any) -> list[int]:
    return [math.prod(getattr(v.aval, "shape", ())) for v in variables]


def selects_by_order(jaxpr: Jaxpr, inputs: Iterable[Var]) -> bool:
    """Whether a maximum, a minimum or a comparison acts on what depends on `inputs`.

    The maximum by which `logsumexp` shifts has no derivative, and does not count.
    """
    moving = set(inputs)
    for eqn in jaxpr.eqns:
        if any(isinstance(u, Var) and u in moving for u in eqn.invars):
            moving.update(eqn.outvars)
    matters = {u for u in jaxpr.outvars if isinstance(u, Var)}
    for eqn in reversed(jaxpr.eqns):
        is_constant = eqn.primitive.name == "stop_gradient"
        if is_constant or not any(u in matters and u in moving for u in eqn.outvars):
            continue
        matters.update(u for u in eqn.invars if isinstance(u, Var))
        inner = jaxprs_in_params(eqn.params)
        if _is_ordering(eqn) or any(selects_by_order(u, u.invars) for u in inner):
            return True
    return False


def _is_ordering(eqn: JaxprEqn) -> bool:
    is_real = lambda u: jnp.issubdtype(u.aval.dtype, jnp.floating)
    return eqn.primitive.name in _ORDERING and any(map(is_real, eqn.invars))


def without_invariants(
    function: Callable[[Any], Any], x: Any
) -> tuple[Callable, Jaxpr]:
    """Do the work that does not depend on x. Return the rest: a function and a jaxpr.

    XLA hoists such work out of a bare loop, but not out of nested loops. Doing it here
    also keeps it out of the map's estimated cost.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(x)
    found: dict[int, tuple[Var, Any]] = {}
    jaxpr = closed.jaxpr
    eqns, outputs = inlined(closed, jaxpr.invars, is_plain_jit, found)
    constants = dict(found.values())
    kept = _worth_keeping(list(constants), eqns)
    rest, inputs = _needed_for(outputs, eqns, kept)
    ahead, _ = _needed_for(inputs, [e for e in eqns if not e.effects], set())

    def program(invars: list, eqns: list[JaxprEqn], outvars: list) -> Jaxpr:
        effects = set().union(*(eqn.effects for eqn in eqns))
        parts = {"invars": invars, "eqns": eqns, "outvars": outvars}
        return jaxpr.replace(constvars=[], effects=effects, **parts)

    first = program(list(constants), ahead, inputs)
    values = jax.core.eval_jaxpr(first, [], *constants.values())
    remainder = program([*inputs, *jaxpr.invars], rest, outputs)
    evaluate = evaluator(remainder, [], shapes)
    return lambda x: evaluate((values, x)), remainder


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
