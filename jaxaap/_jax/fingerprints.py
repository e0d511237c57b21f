"""Telling whether two jaxprs are the same program."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.extend.linear_util import WrappedFun
from jax.sharding import Mesh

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
