"""Each rule of `Auto`, by an input that needs it to be solved in good time."""

from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import fsolve

import jaxaap
from benchmarks.problems import classic_systems, evaluation_suite
from jaxaap._methods.auto import rules, steering
from jaxaap._mixer import mixer


class Family(NamedTuple):
    g: Any
    starts: np.ndarray
    answer: Any
    """What the absolute values of a right fixed point are."""
    most_evals: int = 2000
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


WELLS, POINTS = np.array([1, 1, 0, 0]), np.arange(1, 501)
TRIDIAGONAL = Family(
    lambda x: x - classic_systems.broyden_tridiagonal(x),
    uniform(-11, -9, (10, 10)),
    abs(fsolve(classic_systems.broyden_tridiagonal, -np.ones(10))),
)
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
    # Plain steps run away, and the residual has a local minimum at 0.82.
    "dip": Family(
        lambda x: x + (x**3 - 2 * x + 2), np.linspace(-3, 3, 60), 1.769292, 300
    ),
    "tridiagonal": TRIDIAGONAL,
    # Whole steps overshoot and run away, while short ones would arrive.
    "overshooting": TRIDIAGONAL._replace(
        starts=np.array([[-8, -2, -4, -0.5, -1, -2, -1.5, -2, 1.2, 0.2]]),
        most_evals=100,
    ),
    "jacobi": Family(
        jacobi, np.float32(uniform(0, 1, (8, 500))), POINTS * (501 - POINTS) / 2
    ),
}
# Each rule, and a family that needs it.
NEEDS = {
    "has_grown": "logarithm",
    "has_leapt": "plateau",
    "has_left_domain": "ranking",
    "widens": "logarithm",
    "overshoots": "saturating",
    "swings_back": "exponential",
    "is_timid": "cubic",
    "is_new_peak": "repelling",
    "is_idle": "hopf",
    "has_run_away": "repelling",
    "blames_map": "doubling",
    "reverses": "tridiagonal",
    "refutes_reversal": "overshooting",
    "trusts_plain_steps": "dip",
    "distrust": "wells",
    "needs_long_pair": "jacobi",
    "is_well": "exponential",
    "is_promising": "cosine",
    "opposes": "wells",
    "sees_saddle": "wells",
    "is_steady": "saturating",
}
RULES = list(NEEDS)


def uncache_rules(patch):
    """A `jit` and the cache of programs would keep the rules that they saw first."""
    patch.setattr("jaxaap._jax.cache.is_uncached", lambda: True)
    for name in ("judge", "update", "choose"):
        patch.setattr(steering, name, getattr(steering, name).__wrapped__)


@cache
def solver(name):
    """Compile one program, in which any rule can be switched off."""
    family = FAMILIES[name]
    method = jaxaap.Auto(goal=family.goal)

    def solve(index, x0, *args):
        def switchable(i, rule):
            neutral = rule.__name__ in ("is_well", "trusts_plain_steps")
            return lambda *seen: jnp.where(index == i, neutral, rule(*seen))

        with pytest.MonkeyPatch.context() as patch:
            for i, rule in enumerate(RULES):
                patch.setattr(rules, rule, switchable(i, getattr(rules, rule)))
            uncache_rules(patch)
            return jaxaap.solve(family.g, x0, args, method)

    return jax.jit(solve)


def failures(name, without=None):
    family, index = FAMILIES[name], RULES.index(without) if without else -1
    solve = partial(solver(name), index)
    solutions = jax.device_get(list(map(solve, family.starts, *family.args)))
    values = abs(np.array([solution.value for solution in solutions]))
    is_right = np.isclose(values, family.answer, rtol=0.01, atol=1e-6)
    is_right = is_right.reshape(len(values), -1).all(1)
    is_prompt = [s.success and s.num_evals <= family.most_evals for s in solutions]
    return sum(~(is_right & is_prompt))


@pytest.mark.slow
@pytest.mark.parametrize("rule", NEEDS)
def test_an_input_fails_without_the_rule(rule):
    assert failures(NEEDS[rule]) == 0 < failures(NEEDS[rule], without=rule)


def mixed(g, x, num_evals):
    """Run the mixer on g(x, count)."""

    def evaluate(count, carry):
        x, state = carry
        return jaxaap.mixer_update(jaxaap.Auto(), x, g(x, count), state)

    start = x, jaxaap.mixer_init(jaxaap.Auto(), x)
    return jax.lax.fori_loop(0, num_evals, evaluate, start)[0]


@pytest.fixture
def switch_off(monkeypatch):
    def switch_off(rule):
        uncache_rules(monkeypatch)
        monkeypatch.setattr(mixer, "_update", mixer._update.__wrapped__.__wrapped__)
        monkeypatch.setattr(rules, rule, lambda *_: jnp.array(False))

    return switch_off


@pytest.mark.slow
def test_a_long_rest_at_the_answer_is_not_taken_for_being_lost(switch_off):
    def g(m, count):
        # The first map creeps up near 0.1, within rounding. The second repels from 0.
        first = jnp.tanh(m / 2) + 0.05 + 3e-17 * count
        return jnp.where(count < 500, first, jnp.tanh(1.5 * m))

    assert np.isclose(mixed(g, 1.0, 560), 0.85856, rtol=1e-4)
    switch_off("has_arrived")
    assert not np.isclose(mixed(g, 1.0, 560), 0.85856, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_mixer_follows_a_map_that_changes(dtype, switch_off):
    rng = np.random.default_rng(0)
    weights, biases = rng.normal(size=(50, 5, 5)), rng.normal(size=(50, 4, 5))
    weights *= 0.9 / np.linalg.norm(weights, 2, axis=(1, 2), keepdims=True)
    expected = np.linalg.solve(np.eye(5) - weights, biases[:, -1, :, None])[..., 0]

    def last_answer(weights, biases):
        g = lambda x, count: weights @ x + biases[count // 40]
        return mixed(g, jnp.zeros(5, dtype), 160)

    answers = lambda: jax.vmap(last_answer)(weights.astype(dtype), biases.astype(dtype))
    assert np.allclose(answers(), expected, atol=1e-4)
    switch_off("has_new_map")
    assert not np.allclose(answers(), expected, atol=0.1)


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
@pytest.mark.parametrize("has_rule", [True, False])
def test_jacobis_sweeps_keep_to_a_budget_that_a_release_met(has_rule, monkeypatch):
    if not has_rule:
        uncache_rules(monkeypatch)
        monkeypatch.setattr(rules, "is_long_run", lambda _: False)
    case = evaluation_suite.case("relaxation/bratu", "float64")
    limits = {"rtol": 0, "atol": case.target, "max_evals": 199}
    solve = jax.jit(lambda x0: jaxaap.solve(case.g, x0, case.args, **limits).value)
    assert case.is_solved_by(solve(case.x0)) == has_rule


@pytest.mark.slow
def test_plain_steps_that_have_run_away_twice_are_relaxed():
    g = lambda x: 3.9 * x * (1 - x)
    starts = np.linspace(1.5, 6, 100, dtype=np.float32)
    solutions = jax.vmap(partial(jaxaap.solve, g))(starts)
    assert solutions.success.all()
    gaps = abs(solutions.value[:, None] - np.array([0, 1 - 1 / 3.9]))
    assert gaps.min(1).max() < 1e-5


@pytest.mark.slow
def test_relaxed_steps_that_rest_in_a_dip_give_way_to_mixes(switch_off):
    f, x0, _ = classic_systems.SYSTEMS["brown-almost-linear"]
    starts = x0 + 30 * np.random.default_rng(0).normal(size=(200, len(x0)))

    def num_failures():
        solve = jax.jit(lambda x0: jaxaap.solve(lambda x: x - f(x), x0).value)
        return sum(abs(f(np.asarray(solve(x0)))).max() > 1e-6 for x0 in starts)

    assert num_failures() <= 6
    switch_off("relaxes_in_vain")
    assert num_failures() > 18


@pytest.mark.slow
def test_restarts_do_not_shorten_steps_until_rounding_swallows_them():
    f, starts = classic_systems.boggs, np.float32(uniform(-45, 45, (100, 2)))
    solutions = jax.vmap(partial(jaxaap.solve, lambda x: x - f(x)))(starts)
    assert (abs(jax.vmap(f)(solutions.value)).max(1) < 1e-4).sum() >= 99


@pytest.mark.slow
def test_a_huge_residual_earns_steps_that_are_as_much_shorter():
    solve = partial(jaxaap.solve, lambda x: jnp.exp(x) - 2)
    solutions = jax.vmap(solve)(np.linspace(40, 120, 20))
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
    # Plain iteration takes up to 1,250 steps.
    assert num_routes_found(g, 600, 0, dtype, 4000) == 16


@pytest.mark.slow
def test_a_long_plateau_is_crossed_after_all_attempts_have_stalled(switch_off):
    def g(x, w):
        through = jnp.roll(x, 1) + w, jnp.roll(x + w, -1).at[-1].set(jnp.inf)
        return jnp.minimum(*through).at[0].set(0)

    assert num_routes_found(g, 600, 1e4, "float32", 15000) == 16
    switch_off("has_tried_all")
    assert num_routes_found(g, 600, 1e4, "float32", 15000) < 16
