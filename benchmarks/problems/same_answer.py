"""Iterations that work, on which an accelerated solver may succeed with another answer.

A small residual can hide a small entry, a slow mode or a start far from the answer.
Where the fixed points form a family, it does not even say which of them plain iteration
reaches. So an answer is compared, entry by entry, with long plain iteration in float64.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator, default_rng

# The error allowed in an entry, over that entry.
TOLERANCE = {"float32": 1e-2, "float64": 1e-6}
# What counts as zero, over the largest entry of the start and the limit.
FLOOR = {"float32": 1e-5, "float64": 1e-10}

Draw = tuple[Any, ...]  # The start, and then the arguments.
_MOVES = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])
_NODES = 24


def _log_uniform(rng: Generator, low: float, high: float, size: Any = None) -> Any:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _relax(x: Array, rates: Array, sizes: Array, coupling: Array) -> Array:
    return rates * x + (1 - rates) * sizes * (1 + jnp.tanh(coupling @ (x / sizes)))


def _mixed_sizes(rng: Generator, scale: float) -> Draw:
    sizes = scale * _log_uniform(rng, 1e-4, 1e4, 10)
    start = sizes * rng.integers(2, size=10)
    return start, rng.uniform(0.1, 0.97, 10), sizes, rng.normal(size=(10, 10)) / 20


def _infect(x: Array, contact: Array, recovery: Array) -> Array:
    flow = (contact * x[0] / x.sum() - recovery) * x[1]
    return x + jnp.stack([-flow, flow])


def _seed(rng: Generator, scale: float) -> Draw:
    cases = _log_uniform(rng, 1e-6, 1e-3)
    start = scale * np.array([1 - cases, cases])
    return start, rng.uniform(0.25, 0.5), rng.uniform(0.05, 0.15)


def _layer(z: Array, weights: Array, gains: Array, inputs: Array, unit: Array) -> Array:
    return unit * jnp.tanh(gains * (z / unit) @ weights + inputs)


def _slow_row(rng: Generator, scale: float) -> Draw:
    """The first row is small, so tanh does not damp it, and its gain is near one."""
    gains, inputs = rng.uniform(0.2, 0.6, (8, 1)), rng.uniform(0.2, 1, (8, 4))
    gains[0] = 1 - _log_uniform(rng, 3e-3, 2e-2)
    inputs[0] *= _log_uniform(rng, 1e-6, 1e-4)
    return np.zeros((8, 4)), rng.dirichlet(np.ones(4), 4).T, gains, inputs, scale


def _warm(temperature: Array, rates: Array, ambient: Array) -> Array:
    return temperature + rates * (ambient - temperature)


def _warm_start(rng: Generator, scale: float) -> Draw:
    ambient = scale * rng.uniform(1, 2, 3)
    start = ambient * (1 + rng.choice([-1, 1], 3) * rng.uniform(0.015, 0.05, 3))
    return start, _log_uniform(rng, 1e-4, 3e-3) * rng.uniform(1, 3, 3), ambient


def _ripple(x: Array, rates: Array, unit: Array) -> Array:
    return rates * x + unit * (0.3 * jnp.cos(x / unit) + 1)


def _huge_start(rng: Generator, scale: float) -> Draw:
    start = scale * _log_uniform(rng, 1e5, 1e12) * rng.normal(size=3)
    return start, rng.uniform(0.2, 0.6, 3), scale


def _edges(rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """The tails and heads of a path through all nodes, and of as many other edges."""
    path = np.arange(_NODES - 1)
    return tuple(np.c_[[path, path + 1], rng.integers(_NODES, size=(2, _NODES))])


def _shorten(distances: Array, lengths: Array) -> Array:
    return jnp.minimum(distances, (distances[:, None] + lengths).min(0))


def _from_sentinel(rng: Generator, scale: float) -> Draw:
    sentinel = scale * _log_uniform(rng, 1e3, 1e9)
    lengths = np.full((_NODES, _NODES), sentinel)
    lengths[_edges(rng)] = scale * rng.uniform(1, 10, 2 * _NODES - 1)
    return np.r_[0, np.full(_NODES - 1, sentinel)], lengths


def _shorten_edges(x: Array, tails: Array, heads: Array, lengths: Array) -> Array:
    return x.at[heads].min(x[tails] + lengths)


def _from_infinity(rng: Generator, scale: float) -> Draw:
    lengths = scale * rng.uniform(1, 10, 2 * _NODES - 1)
    return np.r_[0, np.full(_NODES - 1, np.inf)], *_edges(rng), lengths


def _spread_labels(labels: Array, is_linked: Array) -> Array:
    return jnp.where(is_linked, labels, labels[:, None]).min(1)


def _components(rng: Generator, scale: float) -> Draw:
    """A path in random order, cut in a few places."""
    order, is_linked = rng.permutation(_NODES), np.eye(_NODES, dtype=bool)
    is_linked[order[:-1], order[1:]] = rng.random(_NODES - 1) > 0.1
    return scale * np.arange(1, _NODES + 1), is_linked | is_linked.T


def _godunov(times: Array, slowness: Array) -> Array:
    padded = jnp.pad(times, 1, mode="edge")
    a = jnp.minimum(padded[:-2, 1:-1], padded[2:, 1:-1])
    b = jnp.minimum(padded[1:-1, :-2], padded[1:-1, 2:])
    oblique = (a + b + jnp.sqrt(jnp.maximum(2 * slowness**2 - (a - b) ** 2, 0))) / 2
    arrival = jnp.where(abs(a - b) < slowness, oblique, jnp.minimum(a, b) + slowness)
    return jnp.minimum(times, arrival)


def _eikonal(rng: Generator, scale: float) -> Draw:
    start = np.full((8, 8), scale * _log_uniform(rng, 1e2, 1e4))
    start[tuple(rng.integers(8, size=2))] = 0
    return start, scale * rng.uniform(0.5, 2, (8, 8))


def _stop_or_wait(values: Array, chances: Array, fee: Array) -> Array:
    waiting = chances @ values - fee
    return jnp.where(waiting > values, waiting, values)


def _stopping(rng: Generator, scale: float) -> Draw:
    """The values start at the rewards for stopping at once."""
    chances = rng.dirichlet(np.full(16, 0.3), 16)
    return scale * rng.uniform(1, 2, 16), chances, scale * rng.uniform(0.003, 0.03)


def _bellman(values: Array, chances: Array, rewards: Array, discount: Array) -> Array:
    return (rewards + discount * chances @ values).max(0)


def _slippery_grid(rng: Generator, scale: float) -> Draw:
    """The prize is in the last cell of 5 x 5, and a hole ends the game without it."""
    chances, slip = np.zeros((4, 25, 25)), rng.uniform(0.1, 1 / 3)
    cells = np.setdiff1d(np.arange(24), rng.choice(np.arange(1, 24), 3))
    places = np.c_[divmod(cells, 5)]
    for action, turn in np.ndindex(4, 3):
        ends = np.clip(places + _MOVES[(action + turn - 1) % 4], 0, 4) @ [5, 1]
        chances[action, cells, ends] += (slip, 1 - 2 * slip, slip)[turn]
    return np.zeros(25), chances, scale * chances[:, :, -1], 1.0


def _discounted(rng: Generator, scale: float) -> Draw:
    chances = rng.dirichlet(np.full(16, 0.1), (3, 16))
    discount = 1 - _log_uniform(rng, 0.005, 0.1)
    return np.zeros(16), chances, scale * rng.random((3, 16)), discount


def _sir(x: Array, contact: Array, recovery: Array) -> Array:
    infected, recovered = contact * x[0] * x[1], recovery * x[1]
    return x + jnp.stack([-infected, infected - recovered, recovered])


def _epidemic(rng: Generator, scale: float) -> Draw:
    cases, recovery = _log_uniform(rng, 1e-4, 1e-2), rng.uniform(0.1, 0.25)
    start = scale * np.array([1 - cases, cases, 0])
    return start, recovery * rng.uniform(1.5, 3) / scale, recovery


def _react(x: Array, constants: Array) -> Array:
    first, second = constants * x[0] * x[1:3]
    return x + jnp.stack([-first - second, -first, -second, first, second])


def _reactions(rng: Generator, scale: float) -> Draw:
    """A + B -> D and A + C -> E, until A runs out."""
    start = scale * np.r_[1, rng.uniform(0.8, 2, 2), 0, 0]
    return start, _log_uniform(rng, 0.02, 0.2, 2) / scale


def _richardson_lucy(x: Array, blur: Array, counts: Array) -> Array:
    return x * (blur.T @ (counts / (blur @ x)))


def _deconvolution(rng: Generator, scale: float) -> Draw:
    offsets = np.arange(16)[:, None] - np.arange(16)
    blur = np.exp(-0.5 * (offsets / rng.uniform(0.8, 1.5)) ** 2)
    blur /= blur.sum(0)
    sources = rng.uniform(50, 400, 16) * (rng.random(16) < 0.3)
    counts = scale * (1 + rng.poisson(blur @ sources + 3))
    return np.full(16, counts.mean()), blur, counts


def _reweigh(weights: Array, densities: Array, total: Array) -> Array:
    return total * weights * (densities / (densities @ weights)[:, None]).mean(0)


def _mixture(rng: Generator, scale: float) -> Draw:
    """The weights are expected counts, whose total is the scale."""
    means = np.linspace(-3, 3, 6)
    samples = rng.choice(means, 40, p=rng.dirichlet(np.ones(6))) + rng.normal(size=40)
    densities = np.exp(-0.5 * (samples[:, None] - means) ** 2)
    return scale * rng.dirichlet(np.full(6, 3)), densities, scale


def _dyson(parts: Array, energy: Array, hopping: Array) -> Array:
    """G = 1 / (z - t^2 G), in real and imaginary parts."""
    real, imaginary = energy - hopping**2 * parts
    return jnp.stack([real, -imaginary]) / (real**2 + imaginary**2)


def _green(rng: Generator, scale: float) -> Draw:
    energy = np.array([rng.uniform(-2, 2), _log_uniform(rng, 0.02, 0.2)])
    return np.zeros(2), scale * energy, scale


def _chain(rng: Generator, scale: float) -> Draw:
    """Births and deaths, with a drift that leaves the last states nearly empty."""
    ups, downs = rng.uniform(0.1, 0.3, 11), rng.uniform(0.2, 0.5, 11)
    moves = np.diag(ups, 1) + np.diag(downs, -1)
    return scale * rng.dirichlet(np.ones(12)), moves + np.diag(1 - moves.sum(1))


def _invert_shares(x: Array, tastes: Array, shares: Array, unit: Array) -> Array:
    odds = jnp.exp(x / unit + tastes)
    predicted = (odds / (1 + odds.sum(1, keepdims=True))).mean(0)
    return x + unit * jnp.log(shares / predicted)


def _noisy_zero(rng: Generator, scale: float) -> Draw:
    """The shares are those at utilities of zero, up to rounding."""
    odds = np.exp(tastes := rng.normal(size=(20, 4)))
    shares = (odds / (1 + odds.sum(1, keepdims=True))).mean(0)
    return scale * rng.normal(size=4), tastes, shares, scale


class Family(NamedTuple):
    """A map g(x, *args), and draw(rng, scale) -> (x0, *args) with fixed shapes.

    Attributes:
        steps: Plain iteration must pass the judge after so many. Where only its own
            path leads to its limit, they are under half of a solver's budget.
        has_zeros: Whether entries tend to zero, and so are judged by the floor.
    """

    g: Callable[..., Array]
    draw: Callable[[Generator, float], Draw]
    steps: int = 800
    has_zeros: bool = False


FAMILIES = {
    "mixed sizes": Family(_relax, _mixed_sizes, 2000),
    "growth from a seed": Family(_infect, _seed),
    "slow row": Family(_layer, _slow_row, 6000),
    "warm start": Family(_warm, _warm_start, 120_000),
    "huge start": Family(_ripple, _huge_start),
    "paths from a sentinel": Family(_shorten, _from_sentinel, _NODES),
    "paths from infinity": Family(_shorten_edges, _from_infinity, _NODES),
    "component labels": Family(_spread_labels, _components, _NODES),
    "eikonal": Family(_godunov, _eikonal, 100),
    "optimal stopping": Family(_stop_or_wait, _stopping),
    "undiscounted values": Family(_bellman, _slippery_grid, has_zeros=True),
    "discounted values": Family(_bellman, _discounted, 4000),
    "epidemic": Family(_sir, _epidemic, has_zeros=True),
    "competing reactions": Family(_react, _reactions, has_zeros=True),
    "Richardson-Lucy": Family(_richardson_lucy, _deconvolution, 20_000, True),
    "mixture weights": Family(_reweigh, _mixture, 5000, True),
    "Green's function": Family(_dyson, _green, 2000),
    "Markov chain": Family(jnp.matmul, _chain, 4000),
    "noisy zero": Family(_invert_shares, _noisy_zero, has_zeros=True),
}


class Sample(NamedTuple):
    """Problems of one family. Every array has a leading axis, one entry for each.

    Attributes:
        limit: Long plain iteration's answer in float64, from the same rounded inputs.
        allowed: The error allowed in each entry: `TOLERANCE` of its limit or, where
            that limit counts as zero, the floor.
    """

    seeds: np.ndarray
    x0: np.ndarray
    args: tuple[np.ndarray, ...]
    limit: np.ndarray
    allowed: np.ndarray

    def errors(self, x: Any) -> np.ndarray:
        """Each problem's largest error, in multiples of what its entry is allowed."""
        with np.errstate(all="ignore"):
            error = abs(np.asarray(x, float) - self.limit)
            ratios = np.where(error == 0, 0, error / self.allowed)
        return ratios.reshape(len(ratios), -1).max(1)

    def is_right(self, x: Any) -> np.ndarray:
        """Whether every entry of each problem's answer agrees with its limit."""
        return self.errors(x) <= 1


@functools.partial(jax.jit, static_argnums=0)
def _repeat(g: Callable[..., Array], steps: int, x0: Array, args: Any) -> Array:
    return jax.lax.fori_loop(0, steps, lambda _, x: jax.vmap(g)(x, *args), x0)


def _cast(arrays: Any, dtype: str) -> Any:
    return jax.tree.map(lambda u: u.astype(dtype) if u.dtype.kind == "f" else u, arrays)


@jax.enable_x64()
def _solvable(family: Family, dtype: str, seeds: np.ndarray) -> Sample:
    rngs = map(default_rng, seeds)
    draws = [family.draw(rng, _log_uniform(rng, 1e-4, 1e4)) for rng in rngs]
    x0, *args = _cast(list(map(np.stack, zip(*draws, strict=True))), dtype)
    inputs = x0, tuple(args)
    limit = np.asarray(_repeat(family.g, 4 * family.steps, *_cast(inputs, "float64")))
    allowed = TOLERANCE[dtype] * abs(limit)
    if family.has_zeros:
        largest = np.maximum(abs(x0), abs(limit)).max(1, keepdims=True)
        floor = FLOOR[dtype] * largest
        allowed = np.where(abs(limit) <= floor, floor, allowed)
    drawn = Sample(seeds, *inputs, limit, allowed)
    passes = drawn.is_right(_repeat(family.g, family.steps, *inputs))
    return jax.tree.map(lambda array: array[passes], drawn)


def sample(name: str, dtype: str, count: int, first_seed: int = 0) -> Sample:
    """Draw the first `count` seeds on which plain iteration in `dtype` is right."""
    found = []
    for seeds in first_seed + np.arange(50 * count).reshape(50, count):
        found.append(_solvable(FAMILIES[name], dtype, seeds))
        if sum(len(part.seeds) for part in found) >= count:
            return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)
    raise ValueError(f"Plain iteration in {dtype} solves too few draws of {name}.")
