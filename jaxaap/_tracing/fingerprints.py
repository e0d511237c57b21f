"""Telling whether two jaxprs are the same program."""

import dataclasses
import re
from collections.abc import Hashable
from types import BuiltinMethodType, FunctionType, MethodType
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, primitives
from jax.extend.linear_util import WrappedFun
from jax.tree_util import PyTreeDef

from jaxaap._tracing.snapshots import PLAIN

_JAX_NUMERICS = re.compile(
    r"jax[/\\]_src[/\\](nn|numpy|scipy|lax[/\\](other|linalg))\b"
)
# These give their rules through `defjvps`, which hides where they were written.
_JAX_DEFJVPS = re.compile(r"(relu6?|logit|xlogy|xlog1py) at .*jax[/\\]_src[/\\]")


class Fingerprint:
    """Everything about a jaxpr that decides its results and their derivatives.

    Attributes:
        key: Equal for two jaxprs only if one can stand in for the other.
        is_private: Whether the jaxpr holds functions or arrays of the user's.
    """

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.is_private = False
        self.key = self._of_jaxpr(jaxpr)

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
            (e.primitive, e.ctx, self._of_params(e), use(e.invars), define(e.outvars))
            for e in jaxpr.eqns
        )
        return inputs, steps, use(jaxpr.outvars)

    def _of_params(self, eqn: JaxprEqn) -> Hashable:
        params = dict(eqn.params)
        if source := _source_of_jax_rule(eqn):
            params["jvp_jaxpr_fun"] = source
        if "callback" in params:
            params["callback"] = HostFunction(params["callback"])
            self.is_private = True
        return tuple((name, self._of_value(value)) for name, value in params.items())

    def _of_value(self, value: Any) -> Hashable:
        if type(value) in PLAIN:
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
        # A derivative rule is Python that has yet to run, so only it equals itself.
        if isinstance(value, WrappedFun | FunctionType | MethodType):
            self.is_private = True
            return _Identity(value)
        try:
            hash(value)
        except TypeError:
            self.is_private = True
            return _Identity(value)
        return value.__class__, value


def _of_array(value: Any) -> Hashable:
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


def _of_constant(value: Any) -> Hashable:
    return _of_array(value) if isinstance(value, np.ndarray) else _Identity(value)


def _source_of_jax_rule(eqn: JaxprEqn) -> str | None:
    """Name the rule of one of JAX's own functions, which reads nothing that changes."""
    if eqn.primitive is not primitives.custom_jvp_call_p:
        return None
    body = eqn.params["call_jaxpr"].jaxpr
    rule = eqn.params["jvp_jaxpr_fun"].debug_info.func_src_info
    function = body.debug_info.func_src_info
    is_wrapped = any(inner.primitive is eqn.primitive for inner in body.eqns)
    if _JAX_NUMERICS.search(rule) or (_JAX_DEFJVPS.match(function) and not is_wrapped):
        return f"{function}, {rule}"
    return None


class _Identity:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


class HostFunction:
    """A host function. It runs with the program, and so never sees stale values."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        try:
            return isinstance(other, HostFunction) and _same(
                self.function, other.function
            )
        except (RecursionError, ValueError):  # It refers to itself, or to nothing yet.
            return False


def _same(a: Any, b: Any, is_wrapper: bool = True) -> bool:
    """Whether two functions run the same code on the very same objects.

    The containers in JAX's wrappers are made anew at each trace, and never change.
    """
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, FunctionType):
        is_wrapper = a.__globals__.get("__name__", "").startswith("jax.")
        cells = zip(a.__closure__ or (), b.__closure__ or (), strict=False)
        return (
            a.__code__ is b.__code__
            and a.__globals__ is b.__globals__
            and _same(a.__defaults__, b.__defaults__, False)
            and _same(a.__kwdefaults__, b.__kwdefaults__)
            and all(
                _same(u.cell_contents, v.cell_contents, is_wrapper) for u, v in cells
            )
        )
    if isinstance(a, tuple) or (is_wrapper and isinstance(a, list)):
        pairs = zip(a, b, strict=False)
        return len(a) == len(b) and all(_same(u, v, False) for u, v in pairs)
    if is_wrapper and isinstance(a, dict):
        return _same(tuple(a.items()), tuple(b.items()))
    if dataclasses.is_dataclass(a) and type(a).__module__.startswith("jax."):
        names = [field.name for field in dataclasses.fields(a)]
        return all(_same(getattr(a, name), getattr(b, name)) for name in names)
    by_value = (float, MethodType, BuiltinMethodType, PyTreeDef, np.dtype, *PLAIN)
    return isinstance(a, by_value) and bool(a == b)
