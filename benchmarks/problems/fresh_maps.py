"""The evaluation suite's fresh maps and two timed ones, with seeded float64 data."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import default_rng

from jaxaap.problems import Problem


def _blahut_arimoto_step(inputs: Array, channel: Array) -> Array:
    gains = (channel * jnp.log(channel / (inputs @ channel))).sum(1)
    weights = inputs * jnp.exp(gains)
    return weights / weights.sum()


def channel_capacity(noise: float) -> Problem:
    """Blahut and Arimoto's iteration on a random channel from 16 to 48 symbols."""
    channel = default_rng(20).dirichlet(np.full(48, noise), size=16) + 1e-6
    channel /= channel.sum(1, keepdims=True)
    return Problem(_blahut_arimoto_step, np.full(16, 1 / 16), (channel,))


def _closure_step(indirect: Array, mayer: Array, sines: Array, density: Array) -> Array:
    index = jnp.arange(1, len(indirect) + 1, dtype=indirect.dtype)
    r, k = 0.05 * index, np.pi / (0.05 * (len(indirect) + 1)) * index
    direct = 4 * np.pi * r[0] / k * (sines @ (r * mayer * (1 + indirect)))
    transform = density * direct**2 / (1 - density * direct)
    return (indirect + k[0] / (2 * np.pi**2 * r) * (sines @ (k * transform))) / 2


def hard_spheres(packing: float) -> Problem:
    """The Ornstein-Zernike equation with the Percus-Yevick closure, mixed by half."""
    index = np.arange(1, 128)
    sines = np.sin(np.pi * np.outer(index, index) / 128)
    args = (-np.heaviside(20 - index, 0.5), sines, np.float64(6 * packing / np.pi))
    return Problem(_closure_step, np.zeros(127), args)


def _zermelo_step(strengths: Array, wins: Array) -> Array:
    games = (wins + wins.T) / (strengths[:, None] + strengths)
    strengths = wins.sum(1) / games.sum(1)
    return strengths / strengths.mean()


def ranking(reach: int, players: int = 60, leagues: tuple[int, ...] = ()) -> Problem:
    """Bradley-Terry strengths, where each player meets those within `reach` places."""
    rng = default_rng(21)
    skills = np.sort(rng.normal(size=(*leagues, players)))
    chances = 1 / (1 + np.exp(skills[..., None, :] - skills[..., None]))
    gaps = np.abs(np.subtract.outer(np.arange(players), np.arange(players)))
    wins = (rng.binomial(4, chances) + 0.1) * ((gaps > 0) & (gaps <= reach))
    return Problem(_zermelo_step, np.ones_like(skills), (wins,))


def _guttman_step(points: Array, wanted: Array) -> Array:
    offsets = points[:, None] - points
    distances = jnp.sqrt(
        (offsets**2).sum(-1) + jnp.eye(len(points), dtype=points.dtype)
    )
    return ((wanted / distances)[..., None] * offsets).mean(1)


def scaling(dimensions: int) -> Problem:
    """SMACOF flattens a cloud of 40 points into the plane, from its projection."""
    cloud = default_rng(22).normal(size=(40, dimensions)) * 0.8 ** np.arange(dimensions)
    wanted = np.linalg.norm(cloud[:, None] - cloud, axis=-1)
    return Problem(_guttman_step, cloud[:, :2], (wanted,))


def _tyler_step(scatter: Array, samples: Array) -> Array:
    lengths = (samples * jnp.linalg.solve(scatter, samples.T).T).sum(1)
    scatter = (samples.T / lengths) @ samples
    return len(scatter) * scatter / jnp.trace(scatter)


def robust_scatter(count: int) -> Problem:
    """Tyler's estimator in 12 dimensions, which slows as the samples get few."""
    samples = default_rng(23).standard_t(3, size=(count, 12)) * np.linspace(1, 3, 12)
    return Problem(_tyler_step, np.eye(12), (samples,))


def _wage_step(wages: Array, access: Array, labour: Array) -> Array:
    offers = access * wages[:, None] ** -4
    sales = (offers / offers.sum(0)) @ (wages * labour)
    wages = wages * (sales / (wages * labour)) ** 0.2
    return wages / (wages @ labour)


def trade(friction: float) -> Problem:
    """Wages that clear a gravity model of 50 countries. Costly trade slows it."""
    rng = default_rng(24)
    places = rng.uniform(size=(50, 2))
    costs = 1 + friction * np.linalg.norm(places[:, None] - places, axis=-1)
    labour = rng.dirichlet(np.full(50, 2.0))
    access = (labour * rng.lognormal(size=50))[:, None] * costs**-4
    return Problem(_wage_step, np.ones(50), (access, labour))


def label_spreading(nodes: int) -> Problem:
    """Spread a few labels over a ring whose nodes each have six nearby neighbours."""

    def g(scores: Array, neighbours: Array, labels: Array) -> Array:
        return 0.95 * scores[neighbours].mean(1) + 0.05 * labels

    rng = default_rng(25)
    neighbours = np.arange(nodes)[:, None] + rng.integers(-50, 51, size=(nodes, 6))
    labels = rng.choice([-1.0, 0, 1], size=nodes, p=[0.02, 0.96, 0.02])
    return Problem(g, labels, ((neighbours % nodes).astype(np.int32), labels))


def pendulums(steps: int) -> Problem:
    """Implicit midpoint steps of four coupled, damped and driven pendulums."""

    def g(state: Array, previous: Array, torque: Array) -> Array:
        angles, speeds = jnp.split((state + previous) / 2, 2)
        pull = 4 * (angles.mean() - angles) - jnp.sin(angles) - 0.1 * speeds
        return previous + 0.2 * jnp.concatenate([speeds, pull + torque])

    torques = 0.3 * np.sin(0.2 * np.outer(np.arange(steps), [0.5, 0.9, 1.3, 2.1]))
    return Problem(g, np.zeros(8), (torques,))
