"""The form that every built-in problem takes."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Problem(NamedTuple):
    """The equation `x = g(x, *args)` with a start, ready for `solve(*problem)`.

    Attributes:
        g: The map. Problems of one family share it, and so share compilations.
        x0: The starting point.
        args: The data and parameters that `g` takes after `x`.
    """

    g: Callable[..., Any]
    x0: Any
    args: tuple[Any, ...]
