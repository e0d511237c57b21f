"""The form in which users hold and store a mixer's state.

    {"format_1": {"Anderson(m=3)": {"position": array, ...}}}

The version and the method are keys, so they are checked under `jit` too, and a
checkpoint that is read without a template is a valid state. The arrays are named for
their paths in the private state. Users restore into what `mixer_init` returns, so the
names and shapes are fixed for good: if a private field changes, convert it here.
`Auto`'s fields change often, so `auto_format` gives it a form that does not name them.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxaap._methods.auto import Auto
from jaxaap._methods.base import Method

Stored = dict[str, dict[str, dict[str, Array]]]
Tree = TypeVar("Tree")

# The first has an array for each leaf of x. The second joins the small ones.
_VERSIONS = ("format_1", "format_2")

# In states of the first three releases, this is what None stood for.
_FORMER_DEFAULT = "AAP(m=2,window=12,safeguard=True,adaptive=True)"


@dataclasses.dataclass(frozen=True)
class Format:
    """The stored form of one method's states."""

    method: Method
    has_error: bool

    @property
    def is_joined(self) -> bool:
        return self.has_error or isinstance(self.method, Auto)

    @property
    def label(self) -> str:
        return _label(self.method) + " with error" * self.has_error

    def write(self, state: Any) -> Stored:
        return {_VERSIONS[self.is_joined]: {self.label: _named_leaves(state)}}

    def read(self, stored: Any, like: Tree) -> Tree:
        """Check that `stored` has this form, and give it the structure of `like`."""
        version, content = _only_item(stored)
        if version not in _VERSIONS:
            raise ValueError(
                f"state is stored as {version!r}, but this release of jaxaap reads "
                f"{_VERSIONS}. If a later release wrote it, upgrade."
            )
        label, arrays = _only_item(content)
        if label == _FORMER_DEFAULT and isinstance(self.method, Auto):
            raise ValueError(
                f"state was made for {label}, which None stood for before jaxaap 0.2. "
                f"Pass method=jaxaap.{label} to go on with it."
            )
        if label != self.label:
            raise ValueError(
                f"state was made for {label}, but the update is for {self.label}. Give "
                "mixer_init and mixer_update the same method, "
                "and an error to both or neither."
            )
        expected = _named_leaves(like)
        _check_arrays(arrays, expected, "x or error" if self.has_error else "x")
        leaves = [arrays[name] for name in expected]
        return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _check_arrays(arrays: Mapping, expected: Mapping, source: str) -> None:
    if set(arrays) != set(expected):
        raise ValueError(
            f"state was made for a point with other leaves than {source}, or is "
            f"incomplete: the two differ in {min(set(arrays) ^ set(expected))!r}."
        )
    for name, leaf in expected.items():
        if _describe(arrays[name]) != _describe(leaf):
            raise ValueError(
                f"state was made for a point of another shape or dtype: its {name!r} "
                f"is {_describe(arrays[name])}, but {source} needs {_describe(leaf)}."
            )


def _label(method: Any) -> str:
    """Name all that shapes the state. A setting added later changes no old label."""
    settings = [
        f"{field.name}={getattr(method, field.name)}"
        for field in dataclasses.fields(method)
        if not field.metadata.get("traced")
        and getattr(method, field.name) != field.default
    ]
    return f"{type(method).__name__}({','.join(settings)})"


def _named_leaves(tree: Any) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="-"): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def _only_item(level: Any) -> tuple[str, Mapping]:
    if isinstance(level, Mapping) and len(level) == 1:
        [(key, value)] = level.items()
        if isinstance(value, Mapping):
            return key, value
    raise TypeError("state must be what mixer_init or mixer_update returned.")


def _describe(leaf: Any) -> str:
    return f"{jnp.result_type(leaf)}{list(jnp.shape(leaf))}"
