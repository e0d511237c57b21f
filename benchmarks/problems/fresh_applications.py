"""Held-out workloads from fifteen fields, each written as its users would write it.

They were chosen without running jaxaap, and none of its rules or constants is to be
chosen on them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import default_rng

from benchmarks.problems.case import Batch, Case
from jaxaap.problems import Problem


def pipe_friction(pipes: int = 100_000) -> Case:
    """Colebrook's equation for one over the root of each pipe's friction factor."""

    def g(x: Array, pipe: tuple[Array, Array]) -> Array:
        reynolds, roughness = pipe
        return -2 * jnp.log10(roughness / 3.7 + 2.51 * x / reynolds)

    flows = tuple(10 ** default_rng(40).uniform([3.6, -6], [7, -1.5], (pipes, 2)).T)
    problem = Problem(g, np.full(pipes, 7.0), (flows,))
    return Batch.of(problem, target=np.full(pipes, 1e-5))


def power_flow(hours: int = 2000, buses: int = 32) -> Case:
    """The Z-bus method on a radial feeder: real and imaginary voltages, by the hour."""

    def g(voltage: Array, resistance: Array, reactance: Array, load: Array) -> Array:
        (e, f), (p, q) = voltage, load
        real, imaginary = jnp.stack([p * e + q * f, p * f - q * e]) / (e**2 + f**2)
        drop = resistance @ real - reactance @ imaginary
        return jnp.stack([1 - drop, -resistance @ imaginary - reactance @ real])

    rng, paths = default_rng(41), np.eye(buses)
    for bus in range(1, buses):
        paths[bus] += paths[rng.integers(max(bus - 3, 0), bus)]
    lines = [paths * rng.uniform(0.005, 0.02, buses) @ paths.T for _ in range(2)]
    loads = rng.uniform(0.5, 1.5, (hours, 2, buses)) * [[0.02], [0.008]]
    loads *= rng.uniform(0.3, 1.3, (hours, 1, 1))
    flat = np.zeros_like(loads) + np.array([[1], [0]])
    return Batch.of(Problem(g, flat, (*lines, loads)), target=np.full(hours, 1e-5))


def loss_network(scenarios: int = 256, links: int = 24, routes: int = 60) -> Case:
    """Erlang's reduced-load approximation for links of 20 circuits, damped by half."""

    def g(blocking: Array, uses: Array, offered: Array) -> Array:
        carried = offered * jnp.exp(jnp.log1p(-blocking) @ uses)
        load, erlang = uses @ carried / (1 - blocking), 1.0
        for circuits in range(1, 21):
            erlang = load * erlang / (circuits + load * erlang)
        return (blocking + erlang) / 2

    rng = default_rng(42)
    uses = 1.0 * (rng.random((links, routes)).argsort(0) < 3)
    offered = rng.gamma(4, 0.6, (scenarios, routes))
    return Batch.of(Problem(g, np.zeros((scenarios, links)), (uses, offered)))


def segment_activities(mixtures: int = 256, bins: int = 51) -> Case:
    """COSMO-SAC's activity coefficients of surface segments, with the usual average."""

    def g(activities: Array, boltzmann: Array, profile: Array) -> Array:
        return (activities + 1 / (boltzmann @ (profile * activities))) / 2

    rng, charges = default_rng(43), np.linspace(-0.025, 0.025, bins)
    acceptor = np.maximum(np.maximum.outer(charges, charges) - 0.0084, 0)
    donor = np.minimum(np.minimum.outer(charges, charges) + 0.0084, 0)
    energy = 8233 * np.add.outer(charges, charges) ** 2 + 85580 * acceptor * donor
    peaks = np.exp(-0.5 * ((charges - np.c_[[-0.013, 0, 0.013]]) / 0.003) ** 2)
    profiles = rng.dirichlet([1, 5, 1], mixtures) @ peaks
    profiles /= profiles.sum(1, keepdims=True)
    args = (np.exp(-energy / 0.592), profiles)
    return Batch.of(Problem(g, np.ones_like(profiles), args), "float64", reduction=1e-8)


def belief_propagation(side: int = 128) -> Case:
    """Loopy messages on a binary field over a torus, with a leaf for each direction."""
    ways = {"up": (-1, 0), "down": (1, 0), "left": (-1, 1), "right": (1, 1)}
    back = {"up": "down", "down": "up", "left": "right", "right": "left"}

    def g(messages: dict[str, Array], evidence: Array, bond: Array) -> dict[str, Array]:
        belief = evidence + sum(messages.values())
        send = lambda way: jnp.arctanh(bond * jnp.tanh(belief - messages[back[way]]))
        return {way: jnp.roll(send(way), *shift) for way, shift in ways.items()}

    evidence = 0.4 * default_rng(44).normal(size=(side, side))
    start = dict.fromkeys(ways, np.zeros_like(evidence))
    return Case.of(Problem(g, start, (evidence, np.tanh(0.35))))


def total_variation(side: int = 128) -> Case:
    """Chambolle's dual iteration to denoise a disc, to a thousandth of its residual."""

    def g(dual: Array, image: Array, weight: Array) -> Array:
        divergence = sum(jnp.diff(dual[k], axis=k, prepend=0.0) for k in (0, 1))
        u = divergence - image / weight
        down, across = jnp.diff(u, axis=0, append=u[-1:]), jnp.diff(u, append=u[:, -1:])
        step = 0.125 * jnp.stack([down, across])
        return (dual + step) / (1 + jnp.sqrt((step**2).sum(0)))

    disc = np.hypot(*np.indices((side, side)) - side / 2) < side / 3
    image = disc + 0.1 * default_rng(45).normal(size=disc.shape)
    return Case.of(Problem(g, np.zeros((2, side, side)), (image, 0.08)), reduction=1e-3)


def induced_dipoles(side: int = 6) -> Case:
    """Polarisable atoms in a field. The map builds their coupling from their places."""

    def g(dipoles: Array, places: Array, polarisability: Array, field: Array) -> Array:
        apart = places[:, None] - places
        squares = (apart**2).sum(-1)
        inverse = jnp.where(squares > 0, 1 / jnp.where(squares > 0, squares, 1), 0)
        outer = jnp.einsum("ija,ijb,ij->iajb", apart, apart, 3 * inverse**2.5)
        coupling = outer - jnp.einsum("ij,ab->iajb", inverse**1.5, jnp.eye(3))
        return polarisability * (field + jnp.tensordot(coupling, dipoles, 2))

    rng, lattice = default_rng(46), np.indices((side,) * 3).reshape(3, -1).T
    places = lattice + rng.uniform(-0.1, 0.1, lattice.shape)
    args = (
        places,
        rng.uniform(0.06, 0.14, (side**3, 1)),
        rng.normal(size=places.shape),
    )
    return Case.of(Problem(g, np.zeros_like(places), args))


def queue(phases: int = 32) -> Case:
    """Neuts's rate matrix R = A + R B + R^2 C of a heavily loaded queue."""

    def g(rates: Array, up: Array, level: Array, down: Array) -> Array:
        return up + rates @ (level + rates @ down)

    rng = default_rng(47)
    blocks = [u * rng.dirichlet(np.ones(phases), phases) for u in (0.28, 0.4, 0.32)]
    return Case.of(Problem(g, np.zeros((phases, phases)), tuple(blocks)), "float64")


def recommender(users: int = 120, items: int = 80, rank: int = 4) -> Case:
    """Alternating least squares with a ridge. The state is the items' factors."""

    def fit(factors: Array, ratings: Array, seen: Array) -> Array:
        gram = jnp.einsum("ui,ia,ib->uab", seen, factors, factors) + 3 * jnp.eye(rank)
        return jnp.linalg.solve(gram, ((seen * ratings) @ factors)[..., None])[..., 0]

    def g(factors: Array, ratings: Array, seen: Array) -> Array:
        return fit(fit(factors, ratings, seen), ratings.T, seen.T)

    rng = default_rng(48)
    ratings = rng.normal(size=(users, rank)) @ rng.normal(size=(rank, items))
    ratings += 0.5 * rng.normal(size=ratings.shape)
    args = (ratings, 1.0 * (rng.random(ratings.shape) < 0.3))
    return Case.of(Problem(g, rng.normal(size=(items, rank)), args))


def clearing(banks: int = 800) -> Case:
    """Eisenberg and Noe's payments between banks after a shock, from full payment."""

    def g(paid: Array, shares: Array, owed: Array, assets: Array) -> Array:
        return jnp.clip(assets + paid @ shares, 0, owed)

    rng = default_rng(49)
    debts = rng.lognormal(size=(banks, banks)) * (rng.random((banks, banks)) < 0.05)
    owed = 1.05 * debts.sum(1)
    assets = owed * rng.uniform(0, 0.12, banks)
    return Case.of(Problem(g, owed, (debts / owed[:, None], owed, assets)))


def robust_regression(samples: int = 5000, features: int = 30) -> Case:
    """Reweighted least squares for Huber's loss, on data with Cauchy's noise."""

    def g(coefficients: Array, design: Array, response: Array) -> Array:
        weights = 1 / jnp.maximum(abs(response - design @ coefficients) / 0.5, 1)
        weighted = design.T * weights
        return jnp.linalg.solve(weighted @ design, weighted @ response)

    rng = default_rng(50)
    design = rng.normal(size=(samples, features))
    response = design @ rng.normal(size=features) + rng.standard_cauchy(samples)
    return Case.of(Problem(g, np.zeros(features), (design, response)), "float64")


def neutron_slab(cells: int = 200) -> Case:
    """Source iteration, with a sweep of diamond differences along 16 directions."""
    nodes, weights = (u[8:] for u in np.polynomial.legendre.leggauss(16))

    def g(flux: Array, streaming: Array, scattering: Array, source: Array) -> Array:
        def cross(entering: Array, emitted: Array) -> tuple[Array, Array]:
            mean = (emitted[:, None] + streaming * entering) / (1 + streaming)
            return 2 * mean - entering, mean @ weights

        emitted = (scattering * flux + source) / 2
        both_ways = jnp.stack([emitted, emitted[::-1]], 1)
        halves = jax.lax.scan(cross, jnp.zeros((2, 8)), both_ways)[1]
        return halves[:, 0] + halves[::-1, 1]

    is_core = np.arange(cells) < cells / 3
    args = (2 * nodes / 0.15, np.where(is_core, 0.9, 0.99), 1.0 * is_core)
    return Case.of(Problem(g, np.zeros(cells), args), "float64", reduction=1e-7)


def extinction(types: int = 128) -> Case:
    """The chances that a barely supercritical branching process dies out, by type."""

    def g(chances: Array, offspring: Array) -> Array:
        return jnp.exp(offspring @ (chances - 1))

    offspring = default_rng(51).gamma(0.2, size=(types, types))
    offspring *= 1.015 / abs(np.linalg.eigvals(offspring)).max()
    return Case.of(Problem(g, np.zeros(types), (offspring,)), "float64")


def simrank(nodes: int = 300) -> Case:
    """Jeh and Widom's similarity of every pair of nodes in a graph."""

    def g(similarity: Array, walk: Array) -> Array:
        return jnp.where(
            jnp.eye(nodes, dtype=bool), 1, 0.8 * walk.T @ similarity @ walk
        )

    links = np.zeros((nodes, nodes))
    links[default_rng(52).integers(nodes, size=(3, nodes)), np.arange(nodes)] = 1
    return Case.of(Problem(g, np.eye(nodes), (links / links.sum(0),)))


def random_field(points: int = 400, labels: int = 8) -> Case:
    """The mean-field logits of a dense conditional random field over a point cloud."""

    def g(logits: Array, unary: Array, kernel: Array, compatibility: Array) -> Array:
        return unary + kernel @ jax.nn.softmax(logits) @ compatibility

    rng = default_rng(53)
    places = rng.random((points, 2))
    kernel = np.exp(-((places[:, None] - places) ** 2).sum(-1) / 0.02)
    unary = rng.normal(size=(points, labels))
    args = (unary, kernel / kernel.sum(1, keepdims=True), 5 * np.eye(labels))
    # At the usual target, plain iteration's gradient is 1.3% off, and so fails.
    return Case.of(Problem(g, unary, args), reduction=1e-5)


SOLVES = {
    "vmap 1e5 x 1, pipe friction": pipe_friction,
    "vmap 2000 x 64, power flow": power_flow,
    "vmap 256 x 24, loss network": loss_network,
    "vmap 256 x 51, activities": segment_activities,
    "field 4 x 1.6e4, beliefs": belief_propagation,
    "field 3.3e4, total variation": total_variation,
    "single 648, dipoles": induced_dipoles,
    "single 1024, queue": queue,
    "single 320, recommender": recommender,
    "single 800, clearing": clearing,
    "single 30, robust regression": robust_regression,
    "single 200, neutrons": neutron_slab,
    "single 128, extinction": extinction,
    "single 9e4, SimRank": simrank,
}
GRADIENTS = {"gradient 400 x 8, random field": random_field}
