"""Whatever plan `Auto` makes from the cost of a map, it keeps the same promises."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import member, only_on_cpu
from numpy.testing import assert_allclose

import jaxaap
from jaxaap._jax.costs import count_operations
from jaxaap._methods.auto.plan import plan_for

N = 16
FAST, SLOW = np.linspace(0.1, 0.5, N), 1 - np.logspace(-4, -0.3, N)


def cheap(x, rates):
    return rates * x + 1


def on_the_host(x, rates):
    return jax.pure_callback(cheap, jax.typeof(x), x, rates)


def plan_of(g, goal="time", size=N):
    x = np.zeros(size)
    work = count_operations(jax.make_jaxpr(g)(x, x).jaxpr)
    return plan_for([x], goal, work)


@only_on_cpu
def test_only_a_map_that_is_seen_to_be_cheap_gets_strides_and_an_opening():
    dense = lambda x, b: jnp.tanh(jnp.outer(b, b) + x) @ x
    assert min(plan_of(cheap).stride, plan_of(cheap).horizon) > 1
    for plan in (
        plan_of(on_the_host),
        plan_of(dense, size=999),
        plan_of(cheap, "evaluations"),
    ):
        assert (plan.stride, plan.horizon) == (1, 0)


def test_a_state_of_many_leaves_gets_no_opening_to_compile():
    x = [np.zeros(N)] * 60
    work = count_operations(jax.make_jaxpr(lambda x: [u / 2 for u in x])(x).jaxpr)
    assert plan_for(x, "time", work).horizon == 0
    assert plan_for([np.concatenate(x)], "time", work).horizon > 0


@cache
def solver(goal, is_batched=False):
    def solve(rates, max_evals):
        g = lambda x: (cheap(x, rates), x)
        options = {"max_evals": max_evals, "has_aux": True}
        return jaxaap.solve(g, np.zeros(N), method=jaxaap.Auto(goal=goal), **options)

    return jax.jit(jax.vmap(solve, (0, None)) if is_batched else solve)


HARD = {"slow": SLOW, "swinging": -3 * SLOW, "repelling": 2 + FAST}


@pytest.mark.parametrize("name", HARD)
def test_a_cheap_plan_solves_what_plain_steps_cannot(name):
    solution = solver("time")(HARD[name], 2000)
    assert solution.success
    assert_allclose(solution.value, 1 / (1 - HARD[name]), rtol=1e-7)
    assert (solution.aux == solution.value).all()


@pytest.mark.parametrize("num_hard", [1, 3, 150])
@pytest.mark.parametrize(
    "goal", ["time", pytest.param("evaluations", marks=pytest.mark.slow)]
)
def test_hard_members_of_a_batch_are_solved_and_leave_the_rest_alone(goal, num_hard):
    rates = np.tile(FAST, (300, 1))
    calm = member(solver(goal, True)(rates, 2000), 0)
    rates[1 : 2 * num_hard : 2] = np.resize(list(HARD.values()), (num_hard, N))
    solution = solver(goal, True)(rates, 2000)
    assert solution.success.all()
    assert_allclose(solution.value, 1 / (1 - rates), rtol=1e-7)
    assert (solution.aux == solution.value).all()
    assert (solution.num_evals[::2] == calm.num_evals).all()


@pytest.mark.parametrize("budget", [15, 30, 60])
def test_a_short_budget_is_not_spent_on_plain_steps(budget):
    rates = 1.9 * FAST
    plain = np.linalg.norm(rates ** (budget - 1))
    assert solver("time")(rates, budget).residual_norm < plain / 10


@pytest.mark.parametrize(
    "rates", [FAST, SLOW, 1 + 0 * FAST], ids=["fast", "slow", "never"]
)
def test_no_budget_is_exceeded_and_a_larger_one_loses_no_success(rates):
    budgets = [*range(1, 60), *range(60, 700, 7)]
    solutions = [jax.device_get(solver("time")(rates, budget)) for budget in budgets]
    assert all(s.num_evals <= b for s, b in zip(solutions, budgets, strict=True))
    successes = [bool(solution.success) for solution in solutions]
    assert successes == sorted(successes)


@only_on_cpu
def test_the_count_includes_untested_steps():
    calls = []

    def g(x):
        jax.debug.callback(lambda: calls.append(None))
        return cheap(x, SLOW)

    # A callback counts as costly, so the plan is that of the map without it.
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxaap._solve.run.plan_for", lambda *_: plan_of(cheap))
        solution = jax.block_until_ready(jaxaap.solve(g, np.zeros(N)))
    jax.effects_barrier()
    assert solution.success
    assert solution.num_evals == len(calls)


@pytest.mark.slow
def test_no_member_of_a_batch_is_lost_among_negative_strengths():
    def zermelo(strengths, wins):
        games = (wins + wins.T) / (strengths[:, None] + strengths)
        strengths = wins.sum(1) / games.sum(1)
        return strengths / strengths.mean()

    rng, gaps = np.random.default_rng(0), np.subtract.outer(*[np.arange(12)] * 2)
    skills = np.exp(np.sort(rng.normal(size=(2000, 12))))
    wins = skills[:, :, None] / (skills[:, :, None] + skills[:, None])
    wins = np.float32(wins * ((gaps != 0) & (abs(gaps) <= 4)))
    solve = lambda wins: jaxaap.solve(zermelo, np.ones(12, np.float32), (wins,))
    solution = jax.jit(jax.vmap(solve))(wins)
    assert solution.success.all()
    assert_allclose(solution.value, skills / skills.mean(1, keepdims=True), rtol=2e-3)
