"""Working where an array's type says how it lies on devices.

That is so on a mesh with explicit axes, and inside `shard_map`. A loop's carry must
then lie the same way at the start as at the end. Automatic meshes need no help.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn
from jax.sharding import AbstractMesh, get_abstract_mesh, reshard

from jaxaap._jax.jaxprs import all_equations, equations

Tree = TypeVar("Tree")

_COLLECTIVES = ("psum", "pmax", "pmin", "ppermute", "all_", "reduce_scatter")


def typed_mesh(tree: Any) -> AbstractMesh | None:
    """Return the mesh with explicit or manual axes that `tree` lies on, if any."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
    return next((m for m in meshes if m.explicit_axes or m.manual_axes), None)


def may_be_sharded(tree: Any) -> bool:
    """Whether `tree` lies on a mesh whose devices may each hold a part of an array.

    On automatic axes the type does not say more. Manual axes do not count, since each
    device then has a whole array of its own.
    """
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree)]
    return any(
        mesh.shape[axis] > 1
        for mesh in (get_abstract_mesh(), *meshes)
        for axis in (*mesh.auto_axes, *mesh.explicit_axes)
    )


def on_mesh_of(tree: Any) -> AbstractContextManager:
    """Make new arrays on the mesh of `tree`, also if the caller has not set it."""
    mesh = typed_mesh(tree)
    if mesh is None or not get_abstract_mesh().empty:
        return nullcontext()
    return jax.sharding.use_abstract_mesh(mesh)


def varying_like(tree: Tree, sources: Any) -> Tree:
    """Put `tree` on the mesh of `sources`, varying over the manual axes they do."""
    mesh = typed_mesh(sources)
    if mesh is None:
        return tree
    axes = _varying_axes(sources)

    def cast(leaf: Array) -> Array:
        sharding = jax.typeof(leaf).sharding
        if mesh.explicit_axes and sharding.mesh.empty:
            # `vmap` over a sharded axis cannot batch a carry that is on no mesh.
            leaf = reshard(leaf, jax.NamedSharding(mesh, sharding.spec))
        missing = tuple(a for a in mesh.axis_names if a in axes - _varying_axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def unvarying_like(tree: Tree, model: Any) -> Tree:
    """Mark `tree`, whose copies are equal, as varying only where `model` does."""
    surplus = tuple(sorted(_varying_axes(tree) - _varying_axes(model), key=str))
    return lax.pmean(tree, surplus) if surplus else tree


def _varying_axes(tree: Any) -> frozenset:
    types = map(jax.typeof, jax.tree.leaves(tree))
    return frozenset().union(*(t.manual_axis_type.varying for t in types))


def collective_axes(eqn: JaxprEqn) -> list:
    """Return the axes over which an operation communicates."""
    if not eqn.primitive.name.startswith(_COLLECTIVES):
        return []
    return jax.tree.leaves([eqn.params.get(key) for key in ("axes", "axis_name")])


def communicates(jaxpr: Jaxpr) -> bool:
    return any(map(collective_axes, all_equations(jaxpr)))


def is_self_contained(jaxpr: Jaxpr) -> bool:
    """Whether a program has no effect and names no axis. `ppermute` declares none."""
    return not (jaxpr.effects or communicates(jaxpr))


def check_independent(g: Callable[[Tree], Any], x: Tree) -> None:
    """Refuse a map that would wait for ever on a device whose solve has ended."""
    axes = _varying_axes(x)
    for eqn in equations(g, x) if axes else ():
        if not axes.isdisjoint(names := collective_axes(eqn)):
            raise ValueError(
                f"Under shard_map each device solves for its own x, but g communicates "
                f"({eqn.primitive.name}) over {names}. To solve for one sharded state, "
                "call solve outside shard_map, and use shard_map inside g."
            )
