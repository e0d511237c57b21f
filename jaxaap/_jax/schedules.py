"""Tracing the damping schedules in methods and adjoints."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from types import BuiltinMethodType, MethodType
from typing import Any, TypeVar

import numpy as np
from jax.tree_util import Partial

from jaxaap._jax.functions import trace_function

Settings = TypeVar("Settings")


def trace_settings(settings: Settings) -> Callable[[], Settings]:
    """Return a pytree that, when called, gives a method or adjoint with no closure.

    Its damping schedule is a program, whose values are leaves of that pytree.
    """
    held: Any = settings
    if hasattr(held, "linear_solve"):  # These are traced with g.
        held = copy(held)
        vars(held).update(linear_solve=None, residual=None)
    if getattr(held, "report", None) is not None:
        held = replace(held, report=_Callback(held.report))
    if callable(schedule := getattr(held, "damping", None)):
        program = trace_function(schedule, np.int32(0))
        return Partial(_with_damping, replace(held, damping=1.0), program)
    if callable(getattr(getattr(held, "method", None), "damping", None)):
        method = trace_settings(held.method)
        return Partial(_with_method, replace(held, method=None), method)
    return Partial(_itself, held)


class _Callback:
    """A host function, equal only to itself. A method is made anew at each access."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Callback):
            return False
        mine, theirs = self.function, other.function
        is_method = isinstance(mine, MethodType | BuiltinMethodType)
        return mine == theirs if is_method else mine is theirs


def _with_damping(method: Any, damping: Any) -> Any:
    return replace(method, damping=damping)


def _with_method(adjoint: Any, method: Callable[[], Any]) -> Any:
    return replace(adjoint, method=method())


def _itself(settings: Settings) -> Settings:
    return settings
