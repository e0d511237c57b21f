"""Members of a `vmap` that a map couples, through `psum` or another collective.

They are one problem. Each member gathers the states of all, which under `vmap` copies
nothing, so that every norm, weight and status is that of the whole.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import JaxprEqn, Var, jaxprs_in_params
from jax.sharding import get_abstract_mesh

from jaxaap._jax.jaxprs import all_equations, is_jit_disabled, is_traced
from jaxaap._jax.linear import Linear, identity, is_transposable
from jaxaap._jax.meshes import collective_axes, communicates

Tree = TypeVar("Tree")


@dataclass(frozen=True)
class Members:
    axes: tuple

    @classmethod
    def coupled_by(
        cls, function: Callable[[Any], Any], x: Any, reads: Any = ()
    ) -> "Members | None":
        """Return the members whose results depend on each other's x, if any."""
        if is_jit_disabled() and not is_traced((x, reads)):
            return None
        jaxpr = jax.make_jaxpr(function)(x).jaxpr
        moving, names = set(jaxpr.invars), {}
        for eqn in jaxpr.eqns if communicates(jaxpr) else ():
            if any(isinstance(u, Var) and u in moving for u in eqn.invars):
                moving.update(eqn.outvars)
                names.update(dict.fromkeys(_axes_inside(eqn)))
        axes = tuple(filter(_is_of_vmap, names))
        return cls(axes) if axes else None

    def gathered(self, tree: Tree) -> Tree:
        for axis in self.axes:
            tree = lax.all_gather(tree, axis)
        return tree

    def own(self, tree: Tree) -> Tree:
        """Undo `gathered`."""
        for index in map(lax.axis_index, reversed(self.axes)):
            tree = jax.tree.map(lambda leaf, index=index: leaf[index], tree)
        return tree

    def least(self, settings: Tree) -> Tree:
        """Agree on the numbers that members have been given apart."""
        return lax.pmin(settings, self.axes)

    def joint(self, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        return lambda x: self.gathered(function(self.own(x)))

    def joint_matrix(self, matrix: Linear, example: Any) -> Linear:
        """Like `joint`. JAX's own transpose would count each member's copy."""
        if not is_transposable(matrix, example):
            return self.joint(matrix)
        transposed = jax.linear_transpose(matrix, example)
        apply = lambda _, v: self.joint(matrix)(v)
        transpose = lambda _, v: self.joint(lambda u: transposed(u)[0])(v)
        return lambda v: lax.custom_linear_solve(identity, v, apply, transpose)


def _axes_inside(eqn: JaxprEqn) -> list:
    inner = (e for jaxpr in jaxprs_in_params(eqn.params) for e in all_equations(jaxpr))
    return [name for one in (eqn, *inner) for name in collective_axes(one)]


def _is_of_vmap(name: Any) -> bool:
    if isinstance(name, int) or name in get_abstract_mesh().axis_names:
        return False
    try:
        lax.axis_size(name)
    except NameError:  # It is that of a `shard_map` within the function.
        return False
    return True
