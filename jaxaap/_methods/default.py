"""The method that `method=None` stands for."""

from typing import Any

from jaxaap._methods.aap import AAP
from jaxaap._methods.base import Method

DEFAULT = AAP(m=2, window=12, safeguard=True, adaptive=True)


def check_method(method: Any) -> None:
    if method is not None and not isinstance(method, Method):
        raise TypeError(
            f"method must be None or an instance such as jaxaap.AAP(), not {method!r}."
        )


def or_default(method: Method | None) -> Method:
    return DEFAULT if method is None else method
