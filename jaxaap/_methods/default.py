"""The method that `method=None` stands for."""

from dataclasses import replace
from typing import Any

from jaxaap._methods.auto.method import Auto
from jaxaap._methods.base import Method


def check_method(method: Any) -> None:
    if method is not None and not isinstance(method, Method):
        raise TypeError(
            f"method must be None or an instance such as jaxaap.Auto(), not {method!r}."
        )


def or_default(method: Method | None) -> Method:
    return Auto() if method is None else method


def without_preference(method: Method | None) -> Method:
    """Like `or_default`, for a problem whose solution need not attract."""
    method = or_default(method)
    if isinstance(method, Auto) and method.stable is None:
        return replace(method, stable=False)
    return method
