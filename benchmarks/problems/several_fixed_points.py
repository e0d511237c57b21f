"""Maps on which plain iteration converges, and which offer other places to stop.

A family draws its start, and often its data, from a seed. Its map stands at the top
level, so that all its starts share one compiled solver.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import default_rng

from benchmarks.problems.stability import examine, flat
from jaxaap.problems import Problem

SEEDS = range(10)
PLAIN_STEPS = 20_000
# The judge's limits, relative to the size of the problem.
FIXED_WITHIN = 1e-4
SAME_WITHIN = 0.05


def _magnetise(m: Array, coupling: Array) -> Array:
    return jnp.tanh(coupling * m)


def curie_weiss(seed: int) -> Problem:
    """A ferromagnet below its critical temperature, where m = 0 repels."""
    start = default_rng(seed).uniform(0.02, 0.4)
    return Problem(_magnetise, np.float64(start), (np.float64(1.5),))


def _grow(x: Array, births: Array) -> Array:
    return x + 0.1 * (births * x * (1 - x) - x)


def logistic_growth(seed: int) -> Problem:
    """Euler steps of a population that settles at 2 / 3, away from extinction."""
    start = default_rng(seed).uniform(0.02, 0.4)
    return Problem(_grow, np.float64(start), (np.float64(3),))


def _filter_variance(p: Array, noise: Array) -> Array:
    return noise + 1.21 * p / (1 + p)


def scalar_riccati(seed: int) -> Problem:
    """A Kalman filter's variance, whose other fixed point is negative."""
    start = default_rng(seed).uniform(0, 0.08)
    return Problem(_filter_variance, np.float64(start), (np.float64(0.01),))


def _riccati_step(p: Array, a: Array, b: Array) -> Array:
    gain = a.T @ p @ b
    p = (
        jnp.eye(3, dtype=p.dtype)
        + a.T @ p @ a
        - jnp.outer(gain, gain) / (1 + b @ p @ b)
    )
    return (p + p.T) / 2


def matrix_riccati(seed: int) -> Problem:
    """The cost of controlling an unstable plant. Only one solution stabilises it."""
    rng = default_rng(seed)
    a = rng.normal(size=(3, 3))
    a *= 1.2 / np.abs(np.linalg.eigvals(a)).max()
    return Problem(_riccati_step, np.eye(3), (a, rng.normal(size=3)))


def _covariance(rng: np.random.Generator, size: int) -> np.ndarray:
    """Draw a symmetric matrix with the eigenvalues 1, 0.9, 0.81 and so on."""
    basis, _ = np.linalg.qr(rng.normal(size=(size, size)))
    return basis * 0.9 ** np.arange(size) @ basis.T


def _power_step(v: Array, matrix: Array) -> Array:
    return matrix @ v / jnp.linalg.norm(matrix @ v)


def power_iteration(seed: int) -> Problem:
    """Every eigenvector is a fixed point, and only the dominant one attracts."""
    rng = default_rng(seed)
    start = rng.normal(size=20)
    return Problem(_power_step, start / np.linalg.norm(start), (_covariance(rng, 20),))


def _poisson_em_step(parameters: Array, frequencies: Array) -> Array:
    weight, rates = parameters[0], parameters[1:, None]
    counts = jnp.arange(len(frequencies), dtype=frequencies.dtype)
    prior = jnp.stack([weight, 1 - weight])[:, None]
    joint = prior * jnp.exp(counts * jnp.log(rates) - rates)
    expected = frequencies * joint / joint.sum(0)
    sizes = expected.sum(1)
    return jnp.concatenate([sizes[:1] / frequencies.sum(), expected @ counts / sizes])


def poisson_mixture(seed: int) -> Problem:
    """EM for two Poisson laws, which also stands still where they are merged."""
    counts = np.arange(14)
    laws = 0.4 * 1.25**counts / np.exp(1.25) + 0.6 * 2.75**counts / np.exp(2.75)
    frequencies = laws / np.cumprod(np.maximum(counts, 1.0))
    start = default_rng(seed).uniform([0.1, 0.3, 0.3], [0.9, 5, 5])
    return Problem(_poisson_em_step, start, (frequencies,))


def _second_difference(u: Array) -> Array:
    padded = jnp.pad(u, 1)
    return padded[:-2] - 2 * u + padded[2:]


def _fisher_step(u: Array) -> Array:
    return u + 0.0035 * (0.05 * 51**2 * _second_difference(u) + 3 * u * (1 - u))


def fisher(seed: int) -> Problem:
    """Explicit steps of Fisher's equation from a bump. The empty habitat repels."""
    height, power = default_rng(seed).uniform([0.1, 1], [0.6, 4])
    bump = height * np.sin(np.pi * np.arange(1, 51) / 51) ** power
    return Problem(_fisher_step, bump, ())


def _plateau_step(x: Array) -> Array:
    return x + 0.1 * jnp.expm1(jnp.stack([2 - x[0] - x[1], 1 - x[1]]))


def plateau(seed: int) -> Problem:
    """One fixed point, and plateaus on which a secant points far away from it."""
    return Problem(_plateau_step, default_rng(seed).uniform(-1.5, 4.5, size=2), ())


def _allen_cahn_step(u: Array) -> Array:
    return u + 0.1 * (4 * _second_difference(u) + u - u**3)


def allen_cahn(seed: int) -> Problem:
    """Phase separation from noise. Zero repels, and so does a state with a wall."""
    return Problem(_allen_cahn_step, 0.2 * default_rng(seed).normal(size=16), ())


def _pass_messages(messages: Array, couplings: Array, fields: Array) -> Array:
    cavity = (fields + messages.sum(0))[:, None] - messages.T
    return (messages + jnp.arctanh(jnp.tanh(couplings) * jnp.tanh(cavity))) / 2


def belief_propagation(seed: int) -> Problem:
    """Damped messages on an ordered Ising graph, from near the disordered state."""
    rng = default_rng(seed)
    edges = np.triu(rng.uniform(size=(12, 12)) < 0.45, 1)
    edges = edges | edges.T
    args = (0.4 * edges, 0.01 * rng.normal(size=12))
    return Problem(_pass_messages, 0.1 * edges * rng.normal(size=(12, 12)), args)


def _compete(x: Array, rivalry: Array) -> Array:
    return x * jnp.exp(0.3 * (1 - rivalry @ x))


def competition(seed: int) -> Problem:
    """Lotka-Volterra steps for six species, any set of which can stay extinct."""
    rng = default_rng(seed)
    overlap = np.triu(rng.uniform(0, 0.5, size=(6, 6)), 1)
    rivalry = np.eye(6) + overlap + overlap.T
    return Problem(_compete, rng.uniform(0.01, 0.5, size=6), (rivalry,))


def _infect(ill: Array, contacts: Array) -> Array:
    return ill + 0.2 * ((1 - ill) * (contacts @ ill) - ill)


def epidemic(seed: int) -> Problem:
    """An SIS epidemic in ten groups with a reproduction number of 1.8."""
    rng = default_rng(seed)
    contacts = rng.exponential(size=(10, 10)) + 5 * np.eye(10)
    contacts *= 1.8 / np.abs(np.linalg.eigvals(contacts)).max()
    return Problem(_infect, rng.uniform(0, 0.05, size=10), (contacts,))


def _factor_step(factors: tuple[Array, Array], matrix: Array) -> tuple[Array, Array]:
    left, right = factors
    misfit = left @ right.T - matrix
    return 0.95 * left - 0.3 * misfit @ right, 0.95 * right - 0.3 * misfit.T @ left


def factorisation(seed: int) -> Problem:
    """Gradient descent on a rank-two fit with weight decay, from small factors.

    Each wrong pair of singular vectors is a saddle. The minima differ by a rotation,
    so a right answer need not be the point where plain iteration ends.
    """
    rng = default_rng(seed)
    start = tuple(0.1 * rng.normal(size=(2, 8, 2)))
    return Problem(_factor_step, start, (_covariance(rng, 8),))


def _gaussian_em_step(mixture: tuple[Array, ...], points: Array) -> tuple[Array, ...]:
    weights, means = mixture
    squares = ((points[:, None] - means) ** 2).sum(-1)
    shares = jax.nn.softmax(jnp.log(weights) - squares / 2, axis=1)
    return shares.mean(0), shares.T @ points / shares.sum(0)[:, None]


def gaussian_mixture(seed: int) -> Problem:
    """EM for three unit Gaussians in the plane, with all means near the centre."""
    rng = default_rng(seed)
    centres = np.array([[0, 0], [3, 0], [1.5, 2.6]])
    points = centres[rng.choice(3, 200, p=[0.5, 0.3, 0.2])] + rng.normal(size=(200, 2))
    start = (np.full(3, 1 / 3), points.mean(0) + 0.3 * rng.normal(size=(3, 2)))
    return Problem(_gaussian_em_step, start, (points,))


def _descend_himmelblau(point: Array) -> Array:
    def loss(p: Array) -> Array:
        return (p[0] ** 2 + p[1] - 11) ** 2 + (p[0] + p[1] ** 2 - 7) ** 2

    return point - 0.004 * jax.grad(loss)(point)


def gradient_descent(seed: int) -> Problem:
    """Himmelblau's function has four minima, four saddles and a maximum."""
    return Problem(_descend_himmelblau, default_rng(seed).uniform(-3, 3, size=2), ())


def _recall(state: Array, weights: Array) -> Array:
    return (state + jnp.tanh(2 * weights @ state)) / 2


def hopfield(seed: int) -> Problem:
    """A graded Hopfield network with three memories, whose mixtures are saddles."""
    rng = default_rng(seed)
    memories = rng.choice([-1.0, 1.0], size=(3, 40))
    return Problem(_recall, 0.3 * rng.normal(size=40), (memories.T @ memories / 40,))


def _hubbard_step(densities: Array, hopping: Array) -> Array:
    potentials = 3 * (densities[::-1] - 0.5)
    levels, orbitals = jnp.linalg.eigh(hopping + jax.vmap(jnp.diag)(potentials))
    output = (orbitals**2 * jax.nn.sigmoid(-levels / 0.1)[:, None]).sum(-1)
    return (densities + output) / 2


def hubbard(seed: int) -> Problem:
    """Hartree's two spin densities on a chain, where the unmagnetised state repels."""
    rng = default_rng(seed)
    bonds = np.diag(rng.uniform(0.9, 1.1, size=7), 1)
    start = 0.5 + 0.05 * rng.normal(size=(2, 8))
    return Problem(_hubbard_step, start, (-bonds - bonds.T,))


def _synchronise(phases: Array, frequencies: Array) -> Array:
    everyone = jnp.pad(phases, (1, 0))
    pull = jnp.sin(everyone - everyone[:, None]).mean(1) + frequencies
    return phases + 0.3 * (pull[1:] - pull[0])


def kuramoto(seed: int) -> Problem:
    """Oscillators' phases relative to the first. Locking in opposition repels."""
    rng = default_rng(seed)
    start = rng.uniform(-np.pi, np.pi, size=9)
    return Problem(_synchronise, start, (0.1 * rng.normal(size=10),))


def _oja_step(w: Array, covariance: Array) -> Array:
    return w + 0.5 * (covariance @ w - (w @ covariance @ w) * w)


def oja(seed: int) -> Problem:
    """Oja's averaged rule, which stands still at zero and at every eigenvector."""
    rng = default_rng(seed)
    return Problem(_oja_step, 0.1 * rng.normal(size=12), (_covariance(rng, 12),))


def _replicate(shares: Array, payoffs: Array) -> Array:
    offspring = shares * (payoffs @ shares)
    return offspring / offspring.sum()


def replicator(seed: int) -> Problem:
    """Selection among five types. Each face of the simplex can hold a fixed point."""
    rng = default_rng(seed)
    payoffs = rng.uniform(0.2, 1, size=(5, 5))
    return Problem(_replicate, rng.dirichlet(np.ones(5)), (payoffs + payoffs.T,))


def _repress(levels: Array, strengths: Array) -> Array:
    return levels + 0.2 * (strengths / (1 + levels[::-1] ** 2) - levels)


def toggle_switch(seed: int) -> Problem:
    """Two genes that repress each other, with a saddle between the two outcomes."""
    start = default_rng(seed).uniform(0, 3, size=2)
    return Problem(_repress, start, (np.array([3.0, 3.2]),))


def _by_name(*families: Callable[[int], Problem]) -> dict[str, Any]:
    return {family.__name__.replace("_", "-"): family for family in families}


_DESIGNED_FOR = _by_name(
    *(curie_weiss, fisher, logistic_growth, matrix_riccati, plateau),
    *(poisson_mixture, power_iteration, scalar_riccati),
)
_OTHERS = _by_name(
    *(allen_cahn, belief_propagation, competition, epidemic, factorisation),
    *(gaussian_mixture, gradient_descent, hopfield, hubbard, kuramoto, oja),
    *(replicator, toggle_switch),
)
FAMILIES: dict[str, Callable[[int], Problem]] = _DESIGNED_FOR | _OTHERS
# A third of all: every second one, by name, of those that the design never met.
HELD_OUT = frozenset(sorted(_OTHERS)[::2])


class Verdict(NamedTuple):
    """What an answer is. The last two are False unless it is a fixed point."""

    is_fixed: bool
    repels: bool
    is_plain_limit: bool


@functools.partial(jax.jit, static_argnums=0)
def _iterate(g: Callable[..., Any], x0: Any, args: Any) -> Any:
    return jax.lax.fori_loop(0, PLAIN_STEPS, lambda _, x: g(x, *args), x0)


@functools.cache
def plain_limit(family: str, seed: int) -> np.ndarray:
    """Where plain iteration ends in float64, as a flat vector."""
    problem = FAMILIES[family](seed)
    with jax.enable_x64():
        return flat(_iterate(problem.g, problem.x0, problem.args))


def size_of(family: str, seed: int) -> float:
    """The larger of the norms of the start and of plain iteration's limit."""
    ends = flat(FAMILIES[family](seed).x0), plain_limit(family, seed)
    return float(max(map(np.linalg.norm, ends)))


def judge(family: str, seed: int, answer: Any) -> Verdict:
    """Examine an answer of any precision in float64, with the dense Jacobian."""
    problem, x, size = FAMILIES[family](seed), flat(answer), size_of(family, seed)
    residual, repels = examine(problem.g, x, problem.x0, problem.args)
    if not residual <= FIXED_WITHIN * size:
        return Verdict(False, False, False)
    distance = np.linalg.norm(x - plain_limit(family, seed))
    return Verdict(True, repels, bool(distance <= SAME_WITHIN * size))
