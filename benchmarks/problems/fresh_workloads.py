"""Cheap maps that are held out: no rule or constant of jaxaap is chosen on them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.ndimage import map_coordinates
from numpy.random import default_rng

from benchmarks.problems.case import Batch, Case
from jaxaap.problems import Problem


def inverse_warp(side: int) -> Case:
    """Invert an image's smooth displacement u, by v(p) = -u(p + v(p)), to 1e-3 pixels.

    The tolerance is a root mean square over the pixels.
    """

    def g(inverse: Array, forward: Array) -> Array:
        points = list(jnp.indices((side, side), inverse.dtype) + inverse)
        sample = lambda plane: map_coordinates(plane, points, order=1, mode="nearest")
        return -jnp.stack([sample(plane) for plane in forward])

    rng = default_rng(30)
    waves = rng.normal(size=(2, 12, 2)) * 4 * np.pi / side
    phases = np.tensordot(waves, np.indices((side, side)), 1)
    forward = np.sin(phases + rng.uniform(0, 2 * np.pi, (2, 12, 1, 1))).sum(1)
    # A slope below one keeps the warp from folding, and makes the map contract.
    slopes = np.stack(np.gradient(forward, axis=(1, 2)))
    forward *= 0.9 / np.linalg.norm(slopes, 2, axis=(0, 1)).max()
    return Case.of(Problem(g, np.zeros_like(forward), (forward,)), target=1e-3 * side)


def geometric_medians(clouds: int) -> Case:
    """Weiszfeld's iteration on heavy-tailed clouds of 24 points, from their means."""

    def g(centre: Array, points: Array) -> Array:
        # The smoothing keeps the weight finite at a point of the cloud.
        weights = jax.lax.rsqrt(((points - centre) ** 2).sum(1) + 1e-4)
        return weights @ points / weights.sum()

    points = default_rng(31).standard_t(3, size=(clouds, 24, 3))
    problem = Problem(g, points.mean(1), (points,))
    return Batch.of(problem, target=np.full(clouds, 1e-5))


def savings(levels: int) -> Case:
    """A household's consumption by income and assets, by the endogenous grid method."""
    discount, interest = 0.96, 1.03

    def g(consumption: Array, assets: Array, incomes: Array, chances: Array) -> Array:
        today = jax.lax.rsqrt(discount * interest * chances @ consumption**-2)
        cash = interest * assets + incomes[:, None]
        # Below the first knot the borrowing limit binds, and nothing is saved.
        saved = jax.vmap(jnp.interp, (0, 0, None))(cash, today + assets, assets)
        return cash - saved

    assets = 50 * np.linspace(0, 1, levels) ** 2
    logs = np.linspace(-0.9, 0.9, 7)
    chances = np.exp(-0.5 * ((logs - 0.9 * logs[:, None]) / 0.2) ** 2)
    args = (assets, np.exp(logs), chances / chances.sum(1, keepdims=True))
    start = interest * assets + np.exp(logs)[:, None]
    return Case.of(Problem(g, start, args), target=1e-5 * start.size**0.5)
