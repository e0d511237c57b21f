"""The loop that a user writes without a library, and its implicit adjoint."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from benchmarks.solvers.fixed_point import Answer, Map


def _squared_distance(x: Any, y: Any) -> jax.Array:
    return sum(jax.tree.leaves(jax.tree.map(lambda u, v: jnp.sum((u - v) ** 2), x, y)))


class BareLoop:
    """Repeat x <- g(x) until a step is short. It keeps only x, a flag and a count."""

    name = "bare loop"

    def __call__(self, g: Map, x0: Any, args: Any, target: Any, budget: int) -> Answer:
        def step(carry: Any) -> Any:
            x, count, _ = carry
            image, count = g(x, *args), count + 1
            is_far = _squared_distance(image, x) > target**2
            return image, count, is_far & (count < budget)

        return lax.while_loop(lambda carry: carry[2], step, (x0, 0, True))[:2]


@partial(jax.custom_vjp, nondiff_argnums=(0, 4, 5))
def implicit(g: Map, x0: Any, args: Any, target: Any, budget: int, rtol: float) -> Any:
    """The bare loop on one array. Its gradient repeats u <- b + u dg/dx, to `rtol`."""
    return BareLoop()(g, x0, args, target, budget)


def _forward(g: Map, x0: Any, args: Any, target: Any, budget: int, _: float) -> Any:
    x, count = BareLoop()(g, x0, args, target, budget)
    return (x, count), (x, args)


def _backward(g: Map, budget: int, rtol: float, saved: Any, cotangents: Any) -> Any:
    (x, args), (b, _) = saved, cotangents
    _, pull_back = jax.vjp(lambda x, args: g(x, *args), x, args)
    step = lambda u: b + pull_back(u)[0]
    u, _ = BareLoop()(step, b, (), rtol * jnp.linalg.norm(b), budget)
    return None, pull_back(u)[1], None


implicit.defvjp(_forward, _backward)
