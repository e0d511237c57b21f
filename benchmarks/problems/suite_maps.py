"""The evaluation suite's maps, each as its field poses it, with seeded float64 data.

A map that serves several problems stands at the top level, so that they share their
compiled solvers.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp

from jaxaap.problems import Problem


def _neighbour_sum(u: Array) -> Array:
    """Sum the four neighbours of each grid point, with zeros beyond the boundary."""
    padded = jnp.pad(u, 1)
    return padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]


def _soft_threshold(x: Array, level: Array) -> Array:
    return x - jnp.clip(x, -level, level)


def diffusion(side: int, courant: float) -> Problem:
    """Jacobi relaxation of one implicit diffusion step, (I - c Laplacian) u = u_old.

    The old field is a hot disc on a noisy background, and is also the start.
    """

    def g(u: Array, old: Array, courant: Array) -> Array:
        return (old + courant * _neighbour_sum(u)) / (1 + 4 * courant)

    x, y = np.ogrid[0 : 1 : side * 1j, 0 : 1 : side * 1j]
    disc = (x - 0.4) ** 2 + (y - 0.55) ** 2 < 0.04
    old = disc + 0.1 * np.random.default_rng(0).normal(size=(side, side))
    return Problem(g, old, (old, np.float64(courant)))


def poisson(side: int) -> Problem:
    """Jacobi relaxation of Poisson's equation with a random source, from zero."""

    def g(u: Array, source: Array) -> Array:
        return (_neighbour_sum(u) + source) / 4

    source = np.random.default_rng(1).uniform(size=(side, side)) / (side + 1) ** 2
    return Problem(g, np.zeros((side, side)), (source,))


def _deq_weights(width: int, symmetric: bool, radius: float) -> np.ndarray:
    """Draw Gaussian weights and scale them to the given spectral radius."""
    weights = np.random.default_rng(2).normal(size=(width, width))
    if symmetric:
        weights = weights + weights.T
    return radius * weights / np.abs(np.linalg.eigvals(weights)).max()


def _tanh_layer(z: Array, weights: Array, injection: Array) -> Array:
    return jnp.tanh(z @ weights + injection)


def _relu_layer(z: Array, weights: Array, injection: Array) -> Array:
    return jax.nn.relu(z @ weights + injection)


def deq(
    activation: str,
    symmetric: bool,
    radius: float,
    shape: tuple[int, ...] = (256,),
    injection_size: float = 0.2,
) -> Problem:
    """A deep equilibrium layer, z = activation(z W + injection), from zero."""
    g = {"tanh": _tanh_layer, "relu": _relu_layer}[activation]
    weights = _deq_weights(shape[-1], symmetric, radius)
    injection = injection_size * np.random.default_rng(3).normal(size=shape)
    return Problem(g, np.zeros(shape), (weights, injection))


def _sinkhorn_step(f: Array, cost: Array, epsilon: Array) -> Array:
    rows, columns = cost.shape
    h = -epsilon * logsumexp((f[:, None] - cost) / epsilon, axis=0, b=1 / rows)
    return -epsilon * logsumexp((h - cost) / epsilon, axis=1, b=1 / columns)


def sinkhorn(epsilon: float) -> Problem:
    """Log-domain Sinkhorn between two clouds in the plane, on one dual potential."""
    rng = np.random.default_rng(4)
    source = rng.normal(size=(100, 2))
    target = 0.5 * rng.normal(size=(80, 2)) + rng.choice([-1.5, 1.5], size=(80, 2))
    cost = ((source[:, None] - target) ** 2).sum(-1)
    return Problem(
        _sinkhorn_step, np.zeros(100), (cost / cost.mean(), np.float64(epsilon))
    )


def _bellman(
    value: Array, successors: Array, chances: Array, rewards: Array, discount: Array
) -> Array:
    return (rewards + discount * (chances * value[successors]).sum(-1)).max(-1)


def garnet(discount: float, states: int = 300) -> Problem:
    """Value iteration on a random decision process: 4 actions, 3 successors each."""
    rng = np.random.default_rng(5)
    successors = rng.integers(states, size=(states, 4, 3), dtype=np.int32)
    chances = rng.dirichlet(np.ones(3), size=(states, 4))
    rewards = rng.uniform(size=(states, 4))
    args = (successors, chances, rewards, np.float64(discount))
    return Problem(_bellman, np.zeros(states), args)


def gridworld(discount: float, side: int = 20) -> Problem:
    """Value iteration on a slippery grid with penalties and one rewarding corner."""
    cells = np.stack(np.divmod(np.arange(side**2), side), axis=-1)
    moves = np.array([[0, 1], [1, 0], [0, -1], [-1, 0]])
    outcomes = moves[(np.arange(4)[:, None] + [0, 1, -1]) % 4]
    reached = np.clip(cells[:, None, None] + outcomes, 0, side - 1)
    successors = (reached @ [side, 1]).astype(np.int32)
    rewards = -1.0 * (np.random.default_rng(6).uniform(size=(side**2, 1)) < 0.1)
    rewards[-1] = 1
    args = (successors, np.array([0.8, 0.1, 0.1]), rewards, np.float64(discount))
    return Problem(_bellman, np.zeros(side**2), args)


def _gaussian_em_step(
    parameters: tuple[Array, ...], points: Array
) -> tuple[Array, ...]:
    weights, means, variances = parameters
    squares = (points[:, None] - means) ** 2 / variances + jnp.log(variances)
    shares = jax.nn.softmax(jnp.log(weights) - squares.sum(-1) / 2, axis=1)
    sizes = shares.sum(0)
    means = shares.T @ points / sizes[:, None]
    spread = (shares[..., None] * (points[:, None] - means) ** 2).sum(0)
    return sizes / len(points), means, spread / sizes[:, None]


def gaussian_mixture(separation: float) -> Problem:
    """EM for three Gaussians in the plane, on weights, means and diagonal variances."""
    rng = np.random.default_rng(7)
    centres = separation * np.array([[0, 0], [1, 0], [0.5, 0.87]])
    labels = rng.choice(3, size=1000, p=[0.5, 0.3, 0.2])
    points = centres[labels] + rng.normal(size=(1000, 2))
    means = centres + rng.normal(size=(3, 2)) / 2
    start = (np.full(3, 1 / 3), means, np.tile(points.var(0), (3, 1)))
    return Problem(_gaussian_em_step, start, (points,))


def poisson_mixture() -> Problem:
    """EM for two Poisson laws on Hasselblad's (1969) daily counts of death notices."""

    def g(parameters: Array, days: Array) -> Array:
        weight, rates = parameters[0], parameters[1:, None]
        notices = jnp.arange(len(days), dtype=days.dtype)
        prior = jnp.stack([weight, 1 - weight])[:, None]
        joint = prior * jnp.exp(notices * jnp.log(rates) - rates)
        expected = days * joint / joint.sum(0)
        sizes = expected.sum(1)
        return jnp.concatenate([sizes[:1] / days.sum(), expected @ notices / sizes])

    days = np.array([162.0, 267, 271, 185, 111, 61, 27, 8, 3, 1])
    return Problem(g, np.array([0.3, 1.0, 2.5]), (days,))


def _regression(
    rows: int, columns: int, correlation: float
) -> tuple[np.ndarray, np.ndarray]:
    """Draw autocorrelated unit features and a noisy response to a tenth of them."""
    rng = np.random.default_rng(8)
    lags = np.abs(np.subtract.outer(np.arange(columns), np.arange(columns)))
    design = rng.normal(size=(rows, columns)) @ np.linalg.cholesky(correlation**lags).T
    design /= np.linalg.norm(design, axis=0)
    truth = rng.normal(size=columns) * (rng.uniform(size=columns) < 0.1)
    return design, design @ truth + 0.02 * rng.normal(size=rows)


def _ista_step(
    x: Array, design: Array, response: Array, step: Array, level: Array
) -> Array:
    gradient = (design @ x - response) @ design
    return _soft_threshold(x - step * gradient, step * level)


def lasso(correlation: float, penalty: float) -> Problem:
    """ISTA with step 1 / L; `penalty` is a fraction of the one that gives zero."""
    design, response = _regression(150, 300, correlation)
    step = np.linalg.norm(design, 2) ** -2
    level = penalty * np.abs(response @ design).max()
    return Problem(_ista_step, np.zeros(300), (design, response, step, level))


def nonnegative_least_squares() -> Problem:
    """Projected gradient descent with step 1 / L."""

    def g(x: Array, design: Array, response: Array, step: Array) -> Array:
        return jnp.maximum(x - step * (design @ x - response) @ design, 0)

    design, response = _regression(200, 150, 0.8)
    step = np.linalg.norm(design, 2) ** -2
    return Problem(g, np.zeros(150), (design, response, step))


def admm_lasso(rho: float = 1.0) -> Problem:
    """Scaled ADMM for the lasso with a cached inverse, on the pair (z, u)."""

    def g(
        state: tuple[Array, Array], inverse: Array, offset: Array, level: Array
    ) -> tuple[Array, Array]:
        z, u = state
        x = offset + inverse @ (z - u)
        z = _soft_threshold(x + u, level)
        return z, u + x - z

    design, response = _regression(100, 200, 0.5)
    inverse = np.linalg.inv(design.T @ design + rho * np.eye(200))
    level = 0.05 * np.abs(response @ design).max() / rho
    args = (rho * inverse, inverse @ design.T @ response, level)
    return Problem(g, (np.zeros(200), np.zeros(200)), args)


def admm_quadratic_program(rho: float = 0.1) -> Problem:
    """ADMM for min x'Px / 2 + q'x with |Ax| <= 1, on v = z + u (Douglas-Rachford)."""

    def g(v: Array, projector: Array, offset: Array) -> Array:
        z = jnp.clip(v, -1, 1)
        return v + offset + projector @ (2 * z - v) - z

    rng = np.random.default_rng(9)
    factor = rng.normal(size=(80, 80)) / np.sqrt(80)
    hessian = factor @ factor.T + 0.01 * np.eye(80)
    constraints = rng.normal(size=(160, 80)) / np.sqrt(80)
    system = hessian + rho * constraints.T @ constraints
    solved = constraints @ np.linalg.inv(system)
    args = (rho * solved @ constraints.T, -solved @ rng.normal(size=80))
    return Problem(g, np.zeros(160), args)


def _berry_step(delta: Array, tastes: Array, log_shares: Array) -> Array:
    odds = jnp.exp(delta[:, None] + tastes)
    shares = (odds / (1 + odds.sum(-1, keepdims=True))).mean(1)
    return delta + log_shares - jnp.log(shares)


def blp(intercept: float, heterogeneity: float) -> Problem:
    """Berry, Levinsohn and Pakes's share inversion, from the plain logit solution.

    Five markets of 25 products and 100 consumers. A high intercept leaves the
    outside good a small share, which slows the contraction.
    """
    rng = np.random.default_rng(10)
    features = np.dstack([np.ones((5, 25)), rng.normal(size=(5, 25, 3))])
    tastes = heterogeneity * rng.normal(size=(5, 100, 4)) @ features.mT
    delta = features @ [intercept, 0.5, 0.5, -1] + 0.5 * rng.normal(size=(5, 25))
    odds = np.exp(delta[:, None] + tastes)
    shares = (odds / (1 + odds.sum(-1, keepdims=True))).mean(1)
    start = np.log(shares / (1 - shares.sum(-1, keepdims=True)))
    return Problem(_berry_step, start, (tastes, np.log(shares)))


def _surf(rank: Array, links: Array, damping: Array) -> Array:
    flow = jnp.zeros_like(rank).at[links].add(rank[:, None] / links.shape[1])
    return damping * flow + (1 - damping) / len(rank)


def pagerank(damping: float, pages: int = 2000) -> Problem:
    """PageRank on sites of 50 pages, with popular pages and few links between sites."""
    rng = np.random.default_rng(11)
    site = np.arange(pages)[:, None] // 50
    leaves_site = rng.uniform(size=(pages, 5)) < rng.beta(0.5, 8, pages // 50)[site]
    local = 50 * site + 50 * rng.uniform(size=(pages, 5)) ** 2
    remote = pages * rng.uniform(size=(pages, 5)) ** 3
    links = np.where(leaves_site, remote, local).astype(np.int32)
    return Problem(_surf, np.full(pages, 1 / pages), (links, np.float64(damping)))


def _mean_field_step(spins: Array, coupling: Array, fields: Array) -> Array:
    return (spins + jnp.tanh(coupling * _neighbour_sum(spins) + fields)) / 2


def ising(coupling: float, field: float, side: int = 32) -> Problem:
    """Mean-field magnetisation in a random field, updated in parallel and halved.

    The lattice orders above a coupling of 1 / 4.
    """
    fields = field * np.random.default_rng(12).normal(size=(side, side))
    return Problem(
        _mean_field_step, np.zeros((side, side)), (np.float64(coupling), fields)
    )


def _density_step(density: Array, bare: Array, coulomb: Array, mixing: Array) -> Array:
    levels, orbitals = jnp.linalg.eigh(bare + jnp.diag(coulomb @ (density - 0.5)))
    output = orbitals**2 @ jax.nn.sigmoid(-levels / 0.1)
    return density + mixing * (output - density)


def hartree(repulsion: float, mixing: float, sites: int = 32) -> Problem:
    """Self-consistent density of a disordered chain with soft Coulomb repulsion.

    The electrons are warm and their chemical potential is fixed at half filling.
    Strong repulsion makes charge slosh, and linear mixing then diverges.
    """
    distance = np.abs(np.subtract.outer(np.arange(sites), np.arange(sites)))
    disorder = np.random.default_rng(13).uniform(-1, 1, size=sites)
    bare = np.diag(disorder) - (distance == 1)
    args = (bare, repulsion / np.hypot(1, distance), np.float64(mixing))
    return Problem(_density_step, np.full(sites, 0.5), args)
