"""A traced function, split into its code and the values that the code reads."""

import weakref
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, primitives
from jax.extend.linear_util import WrappedFun
from jax.sharding import Mesh, reshard
from jax.tree_util import PyTreeDef

from jaxaap._jax.jaxprs import inlined, is_plain_jit

# Each number costs a transfer at every call, so beyond this many, equal ones share.
_MOST_NUMBERS = 32

_PLAIN = (type(None), bool, int, str, bytes)


class Fingerprint:
    """Everything about a jaxpr that decides its results. Equal ones are one program.

    Args:
        jaxpr: The program.
        known: By the `id` of an equation's parameters, the fingerprints of the programs
            that those stand for.

    Attributes:
        is_private: Whether the jaxpr holds functions or arrays of the user's.
    """

    def __init__(self, jaxpr: Jaxpr, known: Mapping[int, tuple]) -> None:
        self.is_private, self._known = False, known
        self._key = self._of_jaxpr(jaxpr)
        self._hash = hash(self._key)
        del self._known

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        is_alike = isinstance(other, Fingerprint) and self._hash == other._hash
        return is_alike and self._key == other._key  # type: ignore[attr-defined]

    def _of_jaxpr(self, jaxpr: Jaxpr) -> Hashable:
        numbers: dict[Any, int] = {}

        def define(variables: Any) -> tuple:
            for variable in variables:
                numbers.setdefault(variable, len(numbers))
            return tuple(variable.aval for variable in variables)

        def use(atoms: Any) -> tuple:
            return tuple(
                (a.aval, _of_array(a.val)) if isinstance(a, Literal) else numbers[a]
                for a in atoms
            )

        inputs = define([*jaxpr.constvars, *jaxpr.invars])
        steps = tuple(
            (
                (e.primitive, e.ctx, self._of_params(e.params)),
                (use(e.invars), define(e.outvars)),
            )
            for e in jaxpr.eqns
        )
        return inputs, steps, use(jaxpr.outvars)

    def _of_params(self, params: dict) -> Hashable:
        if parts := self._known.get(id(params)):
            self.is_private |= any(part.is_private for part in parts)
            return parts
        return tuple((name, self._of_value(value)) for name, value in params.items())

    def _of_value(self, value: Any) -> Hashable:
        if type(value) in _PLAIN:
            return value
        if isinstance(value, ClosedJaxpr):
            self.is_private |= bool(value.consts)
            return self._of_jaxpr(value.jaxpr), *map(_of_constant, value.consts)
        if isinstance(value, Jaxpr):
            return self._of_jaxpr(value)
        if isinstance(value, tuple | list):
            return tuple(map(self._of_value, value))
        if isinstance(value, float | complex | np.ndarray | np.generic):
            return _of_array(value)
        is_python = callable(value) and not isinstance(value, type | Mesh)
        if isinstance(value, WrappedFun) or not _is_hashable(value):
            self.is_private = True
            return Identity(value)
        # JAX's wrapper of a callback is equal to another of the very same function.
        self.is_private |= is_python
        return value.__class__, value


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

    def operand(atom: Any) -> Any:
        if not isinstance(atom, Literal):
            return atom
        aval: Any = atom.aval
        # As an input, a float64 from a block with x64 on would be rounded to float32.
        is_passable = aval.dtype == jax.dtypes.canonicalize_dtype(aval.dtype)
        if not (jnp.issubdtype(aval.dtype, jnp.inexact) and is_passable):
            return atom
        value = np.asarray(atom.val, aval.dtype)
        key = aval, len(hoisted) if len(hoisted) < _MOST_NUMBERS else value.tobytes()
        return hoisted.setdefault(key, (Var(aval), value))[0]

    def with_operands(eqn: JaxprEqn) -> JaxprEqn:
        # A known exponent lets XLA replace the power with something cheaper.
        count = 1 if eqn.primitive is primitives.pow_p else len(eqn.invars)
        return eqn.replace(
            invars=[*map(operand, eqn.invars[:count]), *eqn.invars[count:]]
        )

    eqns, outputs = inlined(closed, closed.jaxpr.invars, _holds_arrays, hoisted)
    eqns, outputs = list(map(with_operands, eqns)), list(map(operand, outputs))
    inputs = [*(variable for variable, _ in hoisted.values()), *closed.jaxpr.invars]
    parts = {"invars": inputs, "outvars": outputs, "eqns": eqns}
    return closed.jaxpr.replace(constvars=[], **parts), [u for _, u in hoisted.values()]


def _holds_arrays(eqn: JaxprEqn) -> bool:
    """Whether this is a call that can be inlined, and may close over arrays."""
    if not is_plain_jit(eqn):
        return eqn.primitive is primitives.closed_call_p
    inner = eqn.params["jaxpr"]
    return bool(inner.consts) or any(map(_holds_arrays, inner.jaxpr.eqns))


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _of_array(value: Any) -> Hashable:
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


def _of_constant(value: Any) -> Hashable:
    return _of_array(value) if isinstance(value, np.ndarray) else Identity(value)


class Identity:
    """Equal only to the wrapper of the very same object."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value
