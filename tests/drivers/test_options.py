"""`objective`, `scale` and `stop`: what the caller knows of a problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import PICARD, N, methods, random_problem, slow_contraction
from jax.nn import logsumexp
from numpy.testing import assert_allclose, assert_array_equal

import jaxaap
from jaxaap import Status

START, ARGS = random_problem(0)


def energy(x, tilt):
    return (jnp.cos(x) + tilt * x**2).sum()


def descend(x, tilt):
    return x - 0.3 * jax.grad(energy)(x, tilt)


STARTS = np.random.default_rng(0).uniform(-9, 9, (40, 3))


@methods("default", "anderson")
@pytest.mark.slow
def test_with_an_objective_no_point_is_worse_than_the_one_before(method):
    def energies(x0, objective):
        options = {"record": lambda x: energy(x, 0.02), "objective": objective}
        trace = jaxaap.iterate(descend, x0, (0.02,), method, num_steps=20, **options)
        return trace.records

    rises = lambda f: np.diff(jax.vmap(lambda x0: energies(x0, f))(STARTS)).max()
    assert rises(None) > 0.1
    assert rises(energy) < 1e-12


@methods("default", "anderson")
def test_with_an_objective_a_solve_ends_at_a_minimum_below_its_start(method):
    solve = lambda x0: jaxaap.solve(descend, x0, (0.02,), method, objective=energy)
    solution = jax.vmap(solve)(STARTS)
    energies = jax.vmap(energy, (0, None))
    assert solution.success.all()
    assert (energies(solution.value, 0.02) < energies(STARTS, 0.02)).all()
    assert_allclose(np.sin(solution.value), 0.04 * solution.value, atol=1e-9)
    if method is None:
        assert (0.04 - np.cos(solution.value) > 0).all()


@methods("default", "anderson")
def test_a_scaled_solve_is_the_solve_in_those_units(method):
    @jax.jit
    def solve(units):
        g = lambda x: units * slow_contraction(x / units, *ARGS)
        return jaxaap.solve(g, units * START, method=method, scale=units)

    # Powers of two change no rounding.
    units = 2.0 ** np.random.default_rng(1).integers(-60, 60, N)
    scaled, plain = solve(units), solve(np.ones(N))
    assert scaled.success
    assert_array_equal(scaled.value / units, plain.value)
    assert scaled.num_evals == plain.num_evals
    assert scaled.residual_norm == plain.residual_norm
    assert_allclose(slow_contraction(plain.value, *ARGS), plain.value, atol=1e-9)


@pytest.mark.slow
def test_a_scale_is_a_prefix_of_the_state_and_leaves_derivatives_alone():
    def solve(b):
        g = lambda x: {"big": x["big"] / 2 + 1e9, "small": [0.9 * x["small"][0] + b]}
        x0, scale = {"big": 2e9, "small": [0.0]}, {"big": 1e9, "small": 1e-3}
        options = {"rtol": 1e-8, "scale": scale, "adjoint": jaxaap.Implicit(PICARD)}
        return jaxaap.solve(g, x0, (), PICARD, **options).value["small"][0]

    assert_allclose(jax.jit(jax.value_and_grad(solve))(1e-4), [1e-3, 10], rtol=1e-6)


@methods("default", "aap", "picard")
def test_a_maximum_norm_ends_the_solve_at_a_point_that_meets_it(method):
    @jax.jit
    def solve(limit):
        stop = lambda x, residual, aux: jnp.abs(residual).max() <= limit
        options = {"stop": stop, "max_evals": 500}
        return jaxaap.solve(slow_contraction, START, ARGS, method, **options)

    counts = []
    for limit in (1e3, 1e-2, 1e-6, 1e-13):
        solution = solve(limit)
        x = np.asarray(solution.value)
        assert solution.success
        assert np.abs(slow_contraction(x, *ARGS, np) - x).max() <= limit + 1e-14
        counts.append(int(solution.num_evals))
    assert counts == sorted(set(counts)) and counts[0] == 1
    # It takes the place of the tolerance, so no residual is small enough by itself.
    assert int(solve(-1.0).status) in (Status.STALLED, Status.MAX_EVALS)


def test_the_point_that_passed_is_returned_though_another_was_better():
    g = lambda x: jnp.where(x < 3, x + 1 + x, x + 10)
    solution = jaxaap.solve(g, 0.0, method=PICARD, stop=lambda x, *_: x > 2)
    assert (solution.success, solution.value, solution.residual_norm) == (True, 3, 10)


@pytest.mark.slow
def test_sinkhorn_stops_on_its_marginal_error():
    rng = np.random.default_rng(0)
    cost, weights = rng.uniform(0, 30, (15, 15)), rng.dirichlet(np.ones(15))

    def plan(f):
        return jax.nn.softmax(f[:, None] - cost, axis=0) / 15

    def g(f):
        log_rows = logsumexp(jnp.log(plan(f)), axis=1)
        return f + np.log(weights) - log_rows, jnp.abs(
            jnp.exp(log_rows) - weights
        ).sum()

    def solve(limit):
        stop = lambda f, residual, error: error <= limit
        return jaxaap.solve(g, np.zeros(15), has_aux=True, stop=stop)

    limits = np.array([1e-2, 1e-5, 1e-10])
    solution = jax.vmap(solve)(limits)
    errors = np.abs(jax.vmap(plan)(solution.value).sum(2) - weights).sum(1)
    assert solution.success.all()
    assert (errors <= limits).all()
    assert_allclose(solution.aux, errors, atol=1e-14)
    assert (np.diff(solution.num_evals) > 0).all()


@pytest.mark.parametrize(
    "name, value",
    [
        *[("objective", value) for value in (1.0, lambda x: x)],
        *[("stop", value) for value in (True, lambda x, f, aux: f < 1)],
        *[("scale", s) for s in (0.0, -1.0, np.inf, np.ones(2), (1.0, 1.0), "one")],
    ],
)
def test_a_bad_option_is_named(name, value):
    with pytest.raises((TypeError, ValueError), match=rf"\b{name}\b"):
        jax.eval_shape(lambda: jaxaap.solve(jnp.cos, np.ones(3), **{name: value}))
