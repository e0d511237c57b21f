"""A traced function, split into its code and the values that the code reads."""

import weakref
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, primitives
from jax.sharding import Sharding, reshard
from jax.tree_util import PyTreeDef

from jaxaap._jax.fingerprints import Fingerprint

# Each number costs a transfer at every call, so beyond this many, equal ones share.
_MOST_NUMBERS = 32


@dataclass(frozen=True)
class Code:
    """A jaxpr with no constants. Equal codes can stand in for each other."""

    jaxpr: Jaxpr = field(compare=False)
    output_structure: PyTreeDef
    fingerprint: Fingerprint


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class Program:
    """A function as a pytree, whose leaves are all the values that it reads."""

    code: Code
    values: list

    def __call__(self, *inputs: Any) -> Any:
        jaxpr = self.code.jaxpr
        leaves = jax.tree.leaves(inputs)
        leaves = list(map(_laid_out, leaves, jaxpr.invars[len(self.values) :]))
        outputs = jax.core.eval_jaxpr(jaxpr, [], *self.values, *leaves)
        return jax.tree.unflatten(self.code.output_structure, map(jnp.asarray, outputs))

    def tree_flatten(self) -> tuple[list, Code]:
        return self.values, self.code

    @classmethod
    def tree_unflatten(cls, code: Code, values: Any) -> "Program":
        return cls(code, list(values))


def _laid_out(leaf: Any, variable: Any) -> Any:
    sharding = variable.aval.sharding
    is_same = jax.typeof(leaf).sharding.spec == sharding.spec
    return leaf if is_same or sharding.mesh.empty else reshard(leaf, sharding)


@dataclass(frozen=True)
class Traced:
    """A function as JAX has traced it, which may still hold the user's rules."""

    closed: ClosedJaxpr
    arguments: list
    """The values of its first inputs."""
    shapes: Any
    """Those of its output."""
    owner: weakref.ref | None = None
    """The user's object that it came from."""

    @classmethod
    def of(cls, function: Callable[..., Any], *inputs: Any) -> "Traced":
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
        return cls(closed, [], shapes)

    def program(self, known: Mapping[int, tuple]) -> Program:
        """Split off the values. See `Fingerprint` on what is `known`."""
        jaxpr, constants = _without_constants(self.closed)
        code = Code(jaxpr, jax.tree.structure(self.shapes), Fingerprint(jaxpr, known))
        return Program(code, [*constants, *self.arguments])


def _without_constants(closed: ClosedJaxpr) -> tuple[Jaxpr, list]:
    """Make inputs of the arrays and floats in a jaxpr, and in the closures it jits."""
    hoisted: dict[Hashable, tuple[Var, Any]] = {}
    eqns: list[JaxprEqn] = []

    def hoist(key: Hashable, aval: Any, value: Any) -> Var:
        return hoisted.setdefault(key, (Var(aval), value))[0]

    def operand(atom: Any) -> Any:
        if not isinstance(atom, Literal):
            return atom
        aval: Any = atom.aval
        # As an input, a float64 from a block with x64 on would be rounded to float32.
        is_passable = aval.dtype == jax.dtypes.canonicalize_dtype(aval.dtype)
        if not (jnp.issubdtype(aval.dtype, jnp.inexact) and is_passable):
            return atom
        value = np.asarray(atom.val, aval.dtype)
        is_crowded = len(hoisted) >= _MOST_NUMBERS
        key = (aval, value.tobytes() if is_crowded else len(hoisted))
        return hoist(key, aval, value)

    def splice(closed: ClosedJaxpr, inputs: list) -> list:
        jaxpr = closed.jaxpr
        renamed = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
            renamed[variable] = hoist(id(value), variable.aval, value)
        read = lambda atoms: [
            a if isinstance(a, Literal) else renamed[a] for a in atoms
        ]
        for eqn in jaxpr.eqns:
            operands = read(eqn.invars)
            if eqn.primitive is primitives.closed_call_p:
                results = splice(eqn.params["call_jaxpr"], operands)
            elif _is_jitted_closure(eqn):
                results = splice(eqn.params["jaxpr"], operands)
            else:
                # A known exponent lets XLA replace the power with something cheaper.
                count = 1 if eqn.primitive is primitives.pow_p else len(operands)
                operands[:count] = map(operand, operands[:count])
                results = [Var(variable.aval) for variable in eqn.outvars]
                eqns.append(eqn.replace(invars=operands, outvars=results))
            renamed.update(zip(eqn.outvars, results, strict=True))
        return read(jaxpr.outvars)

    outputs = list(map(operand, splice(closed, closed.jaxpr.invars)))
    inputs = [*(variable for variable, _ in hoisted.values()), *closed.jaxpr.invars]
    jaxpr = closed.jaxpr.replace(
        constvars=[], invars=inputs, outvars=outputs, eqns=eqns
    )
    constants = [value for _, value in hoisted.values()]
    hoisted.clear()  # `splice` is in a cycle, which would keep them until a collection.
    return jaxpr, constants


def _is_jitted_closure(eqn: JaxprEqn) -> bool:
    """Whether this is a `jit` that holds arrays, and can be inlined."""
    if eqn.primitive is not primitives.jit_p:
        return False
    shardings = (*eqn.params["in_shardings"], *eqn.params["out_shardings"])
    if any(isinstance(sharding, Sharding) for sharding in shardings):
        return False
    inner = eqn.params["jaxpr"]
    return bool(inner.consts) or any(map(_is_jitted_closure, inner.jaxpr.eqns))
