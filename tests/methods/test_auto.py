"""Families of hard maps, which `Auto` solves in good time from 99 starts in 100."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxaap


class Family(NamedTuple):
    g: Any
    starts: np.ndarray
    answer: Any
    """What the absolute values of a right fixed point are."""
    mean_evals: int = 2000
    goal: str = "time"
    args: tuple = ()


def hopf(x):
    """Its only fixed point repels, and the iteration ends on a cycle."""
    return x + 0.1 * ((1 - x @ x) * x + jnp.array([-x[1], x[0]]))


def jacobi(u):
    padded = jnp.pad(u, 1)
    return (padded[:-2] + padded[2:] + 1) / 2


GAPS = abs(np.subtract.outer(*[np.arange(12)] * 2))
SKILLS = np.exp(1.5 * np.sort(np.random.default_rng(0).normal(size=(500, 12))))


def zermelo(strengths, skills):
    wins = skills[:, None] / (skills[:, None] + skills) * ((GAPS > 0) & (GAPS <= 4))
    games = (wins + wins.T) / (strengths[:, None] + strengths)
    strengths = wins.sum(1) / games.sum(1)
    return strengths / strengths.mean()


def uniform(low, high, shape):
    return np.random.default_rng(0).uniform(low, high, shape)


WELLS, POINTS = np.array([1, 1, 0, 0]), np.arange(1, 401)
FAMILIES = {
    "logarithm": Family(
        lambda x: x - 0.01 * jnp.log(x), np.geomspace(2, 1e3, 20), 1, 300
    ),
    "saturating": Family(lambda x: x - jnp.tanh(x - 1), np.geomspace(30, 1e5, 200), 1),
    "exponential": Family(
        lambda x: 20 - jnp.exp(x), np.linspace(-20, 8, 20), 2.842439, 150
    ),
    "repelling": Family(
        lambda x: 2 * x + jnp.sin(x - 1) / 2 - 1, np.linspace(-3, 3, 20), 1, 200
    ),
    "cubic": Family(
        lambda x: x - (x**3 - 1), np.float32(uniform(300, 1e4, (20, 3))), 1, 140
    ),
    "plateau": Family(
        lambda x: x + 0.1 * jnp.expm1(jnp.array([2 - x[0] - x[1], 1 - x[1]])),
        uniform(-1.5, 4.5, (1000, 2)),
        1,
        200,
    ),
    "wells": Family(
        lambda x: x + 0.02 * (WELLS * (2 * x - x**3) - x),
        uniform(-0.3, 0.3, (200, 4)),
        WELLS,
        90,
        goal="evaluations",
    ),
    "ranking": Family(
        zermelo,
        np.ones_like(SKILLS),
        SKILLS / SKILLS.mean(1, keepdims=True),
        400,
        args=(SKILLS,),
    ),
    "cosine": Family(jnp.cos, np.linspace(0, 1.5, 20), 0.739085, 9, "evaluations"),
    "hopf": Family(hopf, uniform(-2, 2, (10, 2)), 0),
    "doubling": Family(
        lambda x: 2 * x - 1, np.linspace(2, 9, 10), 1, 60, "evaluations"
    ),
    "jacobi": Family(
        jacobi, np.float32(uniform(0, 1, (8, 400))), POINTS * (401 - POINTS) / 2
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_is_solved(name):
    family = FAMILIES[name]
    method = jaxaap.Auto(goal=family.goal)
    solve = lambda x0, *args: jaxaap.solve(family.g, x0, args, method)
    solutions = jax.jit(jax.vmap(solve))(family.starts, *family.args)
    assert solutions.success.mean() >= 0.99
    is_right = np.isclose(abs(solutions.value), family.answer, rtol=0.01, atol=1e-6)
    assert is_right[solutions.success].all()
    assert solutions.num_evals.mean() <= family.mean_evals


def mixed(g, x, num_evals):
    """Run the mixer on g(x, count)."""

    def evaluate(count, carry):
        x, state = carry
        return jaxaap.mixer_update(jaxaap.Auto(), x, g(x, count), state)

    start = x, jaxaap.mixer_init(jaxaap.Auto(), x)
    return jax.lax.fori_loop(0, num_evals, evaluate, start)[0]


@pytest.mark.slow
def test_a_long_rest_at_the_answer_is_not_taken_for_being_lost():
    def g(m, count):
        # The first map creeps up near 0.1, within rounding. The second repels from 0.
        first = jnp.tanh(m / 2) + 0.05 + 3e-17 * count
        return jnp.where(count < 500, first, jnp.tanh(1.5 * m))

    assert np.isclose(mixed(g, 1.0, 560), 0.85856, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_mixer_follows_a_map_that_changes(dtype):
    rng = np.random.default_rng(0)
    weights, biases = rng.normal(size=(50, 5, 5)), rng.normal(size=(50, 4, 5))
    weights *= 0.9 / np.linalg.norm(weights, 2, axis=(1, 2), keepdims=True)
    expected = np.linalg.solve(np.eye(5) - weights, biases[:, -1, :, None])[..., 0]

    def last_answer(weights, biases):
        g = lambda x, count: weights @ x + biases[count // 40]
        return mixed(g, jnp.zeros(5, dtype), 160)

    answers = lambda: jax.vmap(last_answer)(weights.astype(dtype), biases.astype(dtype))
    assert np.allclose(answers(), expected, atol=1e-4)


@pytest.mark.slow
def test_the_mixer_goes_on_after_a_long_run_of_failed_evaluations():
    g = lambda x, count: jnp.where((count > 1) & (count < 60), jnp.nan, jnp.cos(x))
    assert np.allclose(mixed(g, np.float32([0, 1, 2]), 80), 0.739085)


@pytest.mark.slow
def test_far_starts_on_a_map_that_saturates_are_solved():
    rng = np.random.default_rng(0)
    weights, biases = rng.normal(size=(100, 6, 6)), rng.normal(size=(100, 6))
    weights *= 0.99 / np.linalg.norm(weights, 2, axis=(1, 2), keepdims=True)
    g = lambda x, weights, bias: x - 0.1 * jnp.tanh(x - weights @ x - bias)
    solve = jax.jit(lambda x0, *args: jaxaap.solve(g, x0, args))
    for x0, w, b in zip(30 * rng.normal(size=(100, 6)), weights, biases, strict=True):
        solution = solve(*map(np.float32, (x0, w, b)))
        expected = np.linalg.solve(np.eye(6) - w, b)
        assert solution.success
        assert np.linalg.norm(solution.value - expected) < 1e-3 * np.linalg.norm(
            expected
        )


@pytest.mark.slow
def test_plain_steps_that_have_run_away_twice_are_relaxed():
    g = lambda x: 3.9 * x * (1 - x)
    starts = np.linspace(1.5, 6, 100, dtype=np.float32)
    solutions = jax.vmap(partial(jaxaap.solve, g))(starts)
    assert solutions.success.all()
    gaps = abs(solutions.value[:, None] - np.array([0, 1 - 1 / 3.9]))
    assert gaps.min(1).max() < 1e-5


@pytest.mark.slow
def test_a_huge_residual_earns_steps_that_are_as_much_shorter():
    solve = partial(jaxaap.solve, lambda x: jnp.exp(x) - 2)
    solutions = jax.vmap(solve)(np.linspace(40, 100, 20))
    assert solutions.success.all()
    assert np.allclose(np.exp(solutions.value), solutions.value + 2)


def num_routes_found(g, num_nodes, start, dtype, max_evals):
    """Solve for the distances along 16 chains. They are the sums of the costs."""
    costs = uniform(0.5, 1.5, (16, num_nodes)).astype(dtype)
    x0 = jnp.full(num_nodes, start, dtype)
    solve = jax.jit(lambda w: jaxaap.solve(g, x0, (w,), max_evals=max_evals).value)
    distances = costs.cumsum(1) - costs[:, :1]
    return np.isclose(list(map(solve, costs)), distances, rtol=1e-3).all(1).sum()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_front_that_travels_is_not_magnified(dtype):
    g = lambda x, w: (jnp.minimum(jnp.roll(x, 1), x) + w).at[0].set(0)
    # Plain iteration takes up to 1,250 steps. One chain in 64 exceeds this budget.
    assert num_routes_found(g, 600, 0, dtype, 4000) >= 15


@pytest.mark.slow
def test_a_long_plateau_is_crossed():
    def g(x, w):
        through = jnp.roll(x, 1) + w, jnp.roll(x + w, -1).at[-1].set(jnp.inf)
        return jnp.minimum(*through).at[0].set(0)

    assert num_routes_found(g, 600, 1e4, "float32", 15000) == 16
