"""How strongly each equation answers to x, which gives f a sign and a unit.

An equation's response is how far it moves when every unknown moves by its own size.
Divided by that, f is a relative change of x, whatever units it came in.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Vector
from jaxaap._roots.system import (
    PROBES,
    Evaluation,
    Slopes,
    System,
    count_unknowns,
    over,
    places,
    times,
)
from jaxaap._tracing.meshes import varying_like

# Equations within this factor of the typical one share its weight. That hides the
# chance in the estimates, and keeps a symmetric Jacobian symmetric.
_ALIKE = 8.0


class Gauge(NamedTuple):
    sizes: Vector
    responses: Vector
    trace: Array
    """An estimate of the Jacobian's trace, once its rows are of one length."""

    @classmethod
    def of(cls, slopes: Slopes, sizes: Vector) -> "Gauge":
        def probe(index: Array, sums: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            direction = _direction(sizes, index)
            image = slopes(times(direction, sizes))
            responses = list(map(jnp.hypot, sums[0], image))
            diagonal = vectors.add(sums[1], times(direction, image))
            return varying_like((responses, diagonal), sizes)

        zero = varying_like(list(map(jnp.zeros_like, sizes)), sizes)
        count = np.int32(num_probes(sizes))
        responses, diagonal = lax.fori_loop(np.int32(0), count, probe, (zero, zero))
        trace = sum(jnp.nansum(u) for u in over(diagonal, responses))
        return cls(sizes, responses, jnp.asarray(trace))

    def error(self, f: Vector) -> Array:
        """Return the relative change of x that f amounts to, as a root mean square."""
        shares = [
            jnp.where(u == 0, 0, jnp.where(_is_known(r), u / r, 1))
            for u, r in zip(f, self.responses, strict=True)
        ]
        return root_mean_square(shares)

    def relaxation(self, x: Vector, f: Vector, is_uniform: bool) -> Vector:
        """Return the diagonal W for which x + W f is a step of about the right size."""
        known = list(map(_is_known, self.responses))
        logs = [
            jnp.where(k, jnp.log(r) - jnp.log(s), 0)
            for k, r, s in zip(known, self.responses, self.sizes, strict=True)
        ]
        count = sum(k.sum(dtype=self.trace.dtype) for k in known)
        blind = jnp.log(vectors.norm(f)) - jnp.log(vectors.norm(self.sizes))
        typical = jnp.where(count > 0, sum(u.sum() for u in logs) / count, blind)
        excess = [
            jnp.where(k, u - typical, 0) for k, u in zip(known, logs, strict=True)
        ]
        band = math.log(_ALIKE)
        excess = [u - jnp.clip(u, -band, band) for u in excess]
        if is_uniform:
            strongest = jnp.stack([u.max() for u in excess]).max()
            excess = [jnp.zeros_like(u) + strongest for u in excess]
        limit = -math.log(jnp.finfo(typical.dtype).tiny)
        weights = [jnp.exp(-jnp.clip(typical + u, -limit, limit)) for u in excess]
        # Without a slope the step leads towards zero, or up from there.
        guess = vectors.dot(*([jnp.sign(u) for u in v] for v in (x, f)))
        guess = jnp.where(guess == 0, -sum(jnp.sign(u).sum() for u in f), guess)
        is_rising = jnp.where(self.trace == 0, guess, self.trace) > 0
        return [jnp.where(is_rising, -w, w) for w in weights]


class Site(NamedTuple):
    """A point, and what is known of f around it."""

    point: Evaluation
    slopes: Slopes
    gauge: Gauge


def num_probes(x: Vector) -> int:
    return int(min(count_unknowns(x), PROBES))


def gauging_cost(system: System) -> int:
    return system.linearization_cost + system.action_cost * num_probes(system.example)


def sizes_of(x: Vector, least: Array) -> Vector:
    """Return the size of each unknown. If nothing tells, it is one."""
    return [jnp.maximum(jnp.abs(u), jnp.where(least > 0, least, 1)) for u in x]


def root_mean_square(vector: Vector) -> Array:
    norm = vectors.norm(vector)
    return norm / jnp.sqrt(jnp.asarray(sum(u.size for u in vector), norm.dtype))


def _is_known(response: Array) -> Array:
    return (response > 0) & (response < jnp.inf)


def _direction(like: Vector, index: Array) -> Vector:
    """Return a coordinate axis if there are few, and else a fixed, random direction."""
    directions = []
    for leaf, at in zip(like, places(like), strict=True):
        if count_unknowns(like) <= PROBES:
            entries = (at == index).astype(leaf.dtype)
        else:
            entries = _scatter(PROBES * at + index, leaf.dtype)
        directions.append(jnp.zeros_like(leaf) + entries)
    return directions


def _scatter(keys: Array, dtype: np.dtype) -> Array:
    """Hash integers to numbers of either sign, whose mean square is near 1 / 3.

    It compiles much sooner than `jax.random`. No number is near zero, so that an
    equation in one unknown always answers.
    """
    bits = keys.astype(np.uint32) + np.uint32(1)
    for _ in range(3):
        bits *= np.uint32(0x9E3779B1)
        bits ^= bits >> 15
    uniform = (bits >> 8).astype(dtype) / 2**24 - 0.5
    return uniform + jnp.where(uniform < 0, -0.3, 0.3).astype(dtype)
