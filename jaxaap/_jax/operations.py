"""What a traced program does: how much work, and whether it selects by order."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Var, jaxprs_in_params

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
