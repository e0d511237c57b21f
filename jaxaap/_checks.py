"""Checks of arguments and of optional dependencies."""

import importlib
import numbers
from types import ModuleType
from typing import Any

import numpy as np

from jaxaap._jax.jaxprs import is_traced


def check_size(value: Any, name: str, least: int = 1) -> None:
    """Require a Python integer: sizes fix the shapes of arrays."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(
            f"{name} must be a Python integer, not {value!r}. It fixes the shapes of "
            "arrays, so under jit it has to be static."
        )
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")


def check_at_least(value: Any, name: str, least: int = 0) -> None:
    """Require real numbers of at least `least`, as far as they are known yet."""
    if is_traced(value):
        return
    array = np.asarray(value)
    if array.dtype.kind in "cOSU":
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    if not (array >= least).all():
        raise ValueError(f"{name} must be at least {least}, not {value}.")


def check_scalar(value: Any, name: str) -> None:
    if np.ndim(value):
        raise ValueError(
            f"{name} must be a scalar, but has the shape {np.shape(value)}. "
            "Use jax.vmap to try several values."
        )


def check_optional_function(value: Any, name: str, of: str = "x") -> None:
    if value is not None and not callable(value):
        raise TypeError(f"{name} must be None or a function of {of}, not {value!r}.")


def check_number(value: Any, name: str, least: int = 0) -> None:
    check_at_least(value, name, least)
    check_scalar(value, name)


def check_map(g: Any, args: Any) -> None:
    if not callable(g):
        raise TypeError(f"g must be a function g(x, *args), not {type(g).__name__}.")
    if not isinstance(args, tuple):
        raise TypeError(
            f"args must be a tuple, not {type(args).__name__}. "
            "For one argument, write args=(value,)."
        )


def import_extra(module: str, extra: str) -> ModuleType:
    """Import `module`, or raise an error that names the extra that provides it."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != package:
            raise  # The package is there but broken, and the extra would not help.
        raise ModuleNotFoundError(
            f"This feature needs {package}, which is not installed. "
            f'Run `pip install ".[{extra}]"` in a clone of jaxaap.',
            name=package,
        ) from None
