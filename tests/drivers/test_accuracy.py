"""With default tolerances, success means a right value and gradient in each leaf."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import PICARD, both_goals, member, plain_limit
from jax.nn import logsumexp
from numpy.testing import assert_allclose

import jaxaap

single = np.float32
RATES = np.linspace(0.1, 0.95, 20, dtype=single)


@both_goals
def test_warm_started_time_steps_move(method):
    def step(temperature, _):
        g = lambda y: temperature - 1e-4 * (y - 290)
        solution = jaxaap.solve(g, temperature, method=method)
        return solution.value, solution.success

    end, successes = jax.lax.scan(step, single(300), length=10_000)
    assert successes.all()
    assert end == pytest.approx(293.68, abs=0.05)


def pressure_and_velocity(x, rates, noise):
    jitter = noise * jnp.sin(1e6 * x["v"])
    return {"p": 0.3 * x["p"] + 7e4, "v": rates * x["v"] + 1 - RATES + jitter}


@pytest.fixture(scope="module", params=["time", "evaluations"])
def solve_flow(request):
    def solve(rates, noise, max_evals):
        x0, method = {"p": single(1e5), "v": 0 * RATES}, jaxaap.Auto(goal=request.param)
        args = (rates, noise)
        return jaxaap.solve(
            pressure_and_velocity, x0, args, method, max_evals=max_evals
        )

    compiled = jax.jit(solve)
    return lambda rates=RATES, noise=0, max_evals=2000: compiled(
        rates, single(noise), max_evals
    )


@pytest.mark.slow
def test_a_small_leaf_is_solved_beside_a_large_one(solve_flow):
    solution = solve_flow()
    assert solution.success
    assert_allclose(solution.value["p"], 1e5, rtol=1e-5)
    assert_allclose(solution.value["v"], 1, rtol=0.01)


@pytest.mark.slow
def test_noise_in_a_small_leaf_does_not_undo_a_success(solve_flow):
    solution = solve_flow(noise=1e-2)
    assert solution.success
    assert_allclose(solution.value["v"], 1, atol=1e-2 / (1 - RATES.max()))


@pytest.mark.slow
def test_a_small_leaf_that_is_unfinished_or_drifts_is_a_failure(solve_flow):
    assert not solve_flow(max_evals=5).success
    assert not solve_flow(rates=1 + 0 * RATES).success


@pytest.mark.parametrize("method", [None, PICARD], ids=["default", "picard"])
@pytest.mark.slow
def test_a_small_leaf_that_grows_from_a_seed_is_followed(method):
    g = lambda x: (0.3 * x[0] + 140, x[1] + 0.2 * x[1] * (1 - x[1]))
    solution = jaxaap.solve(g, (single(200), single(1e-3)), method=method)
    assert solution.success
    assert_allclose(solution.value, (200, 1), rtol=1e-3)


def test_a_pole_is_not_taken_for_an_empty_bin():
    assert not jaxaap.solve(lambda x: (x - 1 / x) / 2, 0.0, method=PICARD).success


def test_an_explicit_tolerance_is_on_the_whole_state_and_asks_no_more():
    x0, args = {"p": single(1e5), "v": 0 * RATES}, (RATES, 0.0)
    solution = jaxaap.solve(pressure_and_velocity, x0, args, PICARD, rtol=1e-4)
    assert (solution.success, solution.num_evals) == (True, 1)


@both_goals
@pytest.mark.slow
def test_a_slow_map_has_an_accurate_value_and_gradient(method):
    def jacobi(u, f):
        padded = jnp.pad(u, 1)
        return (padded[:-2] + padded[2:] + f) / 2

    def total(f):
        adjoint = jaxaap.Implicit(method)
        solution = jaxaap.solve(
            jacobi, jnp.zeros_like(f), (f,), method, adjoint=adjoint
        )
        return solution.value.sum(), solution

    differentiate, i = jax.jit(jax.grad(total, has_aux=True)), np.arange(1, 401)
    for f in np.linspace(1, 2, 8, dtype=single):  # Each rounds in its own way.
        gradient, solution = differentiate(np.full(400, f))
        assert solution.success
        assert_allclose(solution.value, f * i * (401 - i) / 2, rtol=0.01)
        assert_allclose(gradient, i * (401 - i) / 2, rtol=0.01)


@both_goals
@pytest.mark.slow
def test_a_faint_part_of_a_loss_has_its_gradient(method):
    def loss(a, b):
        g = lambda x: (0.3 * x[0] + a, RATES * x[1] + b)
        x0, adjoint = (a / 0.7, b / (1 - RATES)), jaxaap.Implicit(method)
        u, v = jaxaap.solve(g, x0, method=PICARD, rtol=1e-5, adjoint=adjoint).value
        return u.sum() + 1e-5 * v.sum()

    in_a, in_b = jax.jit(jax.grad(loss, (0, 1)))(*np.ones((2, 20), single))
    assert_allclose(in_a, 1 / 0.7, rtol=1e-4)
    assert_allclose(in_b, 1e-5 / (1 - RATES), rtol=0.01)


@both_goals
@pytest.mark.slow
def test_sinkhorn_with_an_empty_bin_is_solved_and_an_overflow_is_not(method):
    cost = np.random.default_rng(0).uniform(0, 5, (6, 6)).astype(single)

    def columns(f):
        return single(np.log(1 / 6)) - logsumexp(f[:, None] - cost, axis=0)

    def solve(weights, f0):
        g = lambda f: jnp.log(weights) - logsumexp(columns(f)[None] - cost, axis=1)
        solution = jaxaap.solve(g, f0, method=method)
        f = solution.value
        return solution, jnp.exp(f[:, None] + columns(f)[None] - cost).sum(1)

    weights = np.tile(single([0.1, 0, 0.2, 0.3, 0.15, 0.25]), (4, 1))
    starts = np.zeros((4, 6), single)
    starts[1, 1], weights[2], weights[3, 1] = -np.inf, 1 / 6, np.inf
    solution, marginals = jax.jit(jax.vmap(solve))(weights, starts)
    assert solution.success.tolist() == [True, True, True, False]
    assert (solution.value[:2, 1] == -np.inf).all()
    assert_allclose(marginals[:3], weights[:3], atol=1e-5)


# Random problems. Each leaf has its own unit, and its own weight in the loss.

STRUCTURES = {
    "one leaf": lambda x: x.reshape(3, 4),
    "three leaves": lambda x: {"a": x[0], "b": (x[1:5].reshape(2, 2), x[5:])},
}
OWNERS = {
    "one leaf": np.zeros(12, int),
    "three leaves": np.repeat([0, 1, 2], [1, 4, 7]),
}


def random_problem(seed, owners):
    """Return a contraction, its units, a start and the weights of a linear loss."""
    rng = np.random.default_rng(seed)
    per_leaf = lambda decades: 10 ** rng.uniform(-decades, decades, 3)[owners]
    slowest, coupling = 1 - 10 ** rng.uniform(-2, -0.3), rng.choice([0, 0.1, 1])
    a = rng.normal(size=(12, 12))
    a = (a + rng.choice([0, 1]) * a.T) * np.where(
        owners == owners[:, None], 1, coupling
    )
    a *= slowest / np.linalg.norm(a, 2)
    b, units = rng.uniform(1, 2, 12), per_leaf(3) * 10 ** rng.uniform(-6, 6)
    bend = rng.choice([0, 0.5])
    start = rng.choice([0, 1, 10]) * rng.normal(size=12)
    weights = per_leaf(2) * rng.uniform(1, 2, 12)
    return a, b, bend, units, start, weights


def bent(y, a, b, bend, xp=jnp):
    return a @ (y + bend * (xp.sin(y) - y) / 2) + b


@pytest.mark.parametrize(
    "structure, dtype, goal, tolerance",
    [
        ("three leaves", np.float32, "time", 2e-3),
        ("three leaves", np.float64, "evaluations", 1e-9),
        ("one leaf", np.float64, "time", 1e-9),
    ],
)
@pytest.mark.slow
def test_random_problems_agree_with_plain_iteration_and_dense_algebra(
    structure, dtype, goal, tolerance
):
    split, owners, method = (
        STRUCTURES[structure],
        OWNERS[structure],
        jaxaap.Auto(goal=goal),
    )
    join = lambda tree: jnp.concatenate([u.ravel() for u in jax.tree.leaves(tree)])

    def loss(a, b, bend, units, start, weights):
        g = lambda x: split(units * bent(join(x) / units, a, b, bend))
        adjoint = jaxaap.Implicit(method)
        solution = jaxaap.solve(g, split(units * start), (), method, adjoint=adjoint)
        y = join(solution.value) / units
        return weights @ y, (y, solution.success)

    problems = [random_problem(seed, owners) for seed in range(100)]
    batch = [np.array(column, dtype) for column in zip(*problems, strict=True)]
    results = jax.device_get(jax.jit(jax.vmap(jax.grad(loss, 1, True)))(*batch))

    a, b, bend, *_ = (u.astype(float) for u in batch)
    step = lambda y: bent(y, a, b[..., None], bend[:, None, None], np)
    limits = plain_limit(step, np.zeros((100, 12, 1)), 4000)[..., 0]
    wrong = []
    for i, limit in enumerate(limits):
        gradient, (value, success) = member(results, i)
        jacobian = a[i] * (1 + bend[i] * (np.cos(limit) - 1) / 2)
        dense = np.linalg.solve(np.eye(12) - jacobian.T, batch[-1][i])
        for name, found, right in [
            ("value", value, limit),
            ("gradient", gradient, dense),
        ]:
            for leaf in set(owners):
                at = owners == leaf
                error = np.linalg.norm((found - right)[at]) / np.linalg.norm(right[at])
                if not (success and error <= tolerance):
                    wrong.append((i, name, int(leaf), bool(success), f"{error:.0e}"))
    assert wrong == []
