"""Maps that use the name of a `vmap` axis."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import PICARD, every_method
from jax import lax
from numpy.testing import assert_allclose

import jaxaap

over = partial(jax.vmap, axis_name="i")
BIAS = jnp.array([0.0, 2, 4, 6])


def mean_field(x, b):
    return lax.pmean(x, "i") / 2 + b


def value(b, **options):
    return jaxaap.solve(mean_field, jnp.zeros_like(b), (b,), **options).value


@every_method
@pytest.mark.slow
@pytest.mark.versioned
def test_coupled_members_stop_together(method):
    solution = over(lambda b: jaxaap.solve(mean_field, 0.0, (b,), method))(BIAS)
    assert solution.success.all()
    assert len(set(solution.num_evals.tolist())) == 1
    assert_allclose(solution.value, [3, 5, 7, 9])


@every_method
@pytest.mark.slow
@pytest.mark.versioned
def test_a_member_may_read_its_index(method):
    g = lambda x, b: x / 2 + b + lax.axis_index("i")
    found = over(lambda b: jaxaap.solve(g, 0.0, (b,), method).value)(jnp.ones(300))
    assert_allclose(found, 2 + 2 * np.arange(300))


@pytest.mark.parametrize("shape", [(), pytest.param((9,), marks=pytest.mark.slow)])
@pytest.mark.slow
@pytest.mark.versioned
def test_coupled_members_have_the_derivatives_of_one_problem(shape):
    bias = jnp.multiply.outer(BIAS, jnp.ones(shape))
    weights = bias**2 + 1
    expected = weights + weights.mean(0)  # The fixed point is b + mean(b).
    solved = partial(value, method=PICARD)
    outside = jax.grad(lambda b: (weights * over(solved)(b)).sum())
    inside = over(jax.grad(lambda b, w: (w * solved(b)).sum()))
    assert_allclose(outside(bias), expected)
    assert_allclose(inside(bias, weights), expected)
    assert_allclose(jax.jvp(over(solved), (bias,), (weights,))[1], expected)


@pytest.mark.parametrize(
    "other",
    [
        lambda x: lax.ppermute(x, "i", [(0, 1), (1, 0)]),
        lambda x: lax.all_gather(x, "i").sum() - x,
        lambda x: lax.psum_scatter(jnp.stack([x, x]), "i") - x,
        lambda x: lax.all_to_all(jnp.stack([x, x]), "i", 0, 0).sum() - x,
    ],
    ids=["ppermute", "all_gather", "psum_scatter", "all_to_all"],
)
@pytest.mark.slow
@pytest.mark.versioned
def test_any_collective_couples(other):
    g = lambda x, b: (other(x) + b) / 3
    run = over(lambda b: jaxaap.solve(g, 0.0, (b,), PICARD).value)
    bias = jnp.array([1.0, 5])
    found, pullback = jax.vjp(run, bias)
    assert_allclose([found, pullback(bias)[0]], [[1, 2]] * 2)


def test_the_options_of_coupled_members_hold_for_all():
    def run(b, limit, max_evals):
        g = lambda x: (mean_field(x, b), x + b)
        stop = lambda x, residual, aux: abs(residual) < limit
        options = {"project": lambda x: x.clip(b), "objective": lambda x: 0 * x}
        return jaxaap.solve(
            g, b, (), PICARD, has_aux=True, stop=stop, max_evals=max_evals, **options
        )

    limits = jnp.array([1, 1, 1e-9, 1])
    solution = over(run)(BIAS, limits, jnp.full(4, 99))
    assert_allclose([solution.value, solution.aux - BIAS], [[3, 5, 7, 9]] * 2)
    solution = over(run)(BIAS, limits, jnp.array([99, 5, 99, 99]))
    assert not solution.success.any()
    assert solution.num_evals.max() == 5


def test_members_that_share_only_data_stay_apart():
    g = lambda x, rate: rate * x + lax.pmean(rate, "i")
    run = lambda rate: jaxaap.solve(g, 0.0, (rate,), PICARD, max_evals=99)
    solution = over(run)(jnp.array([0.5, 1.5]))
    assert solution.success.tolist() == [True, False]
    assert_allclose(solution.value[0], 2)


def test_members_may_be_coupled_over_two_axes_and_apart_over_a_third():
    g = lambda x, b: lax.pmean(x, ("i", "j")) / 2 + b
    run = lambda b: jaxaap.solve(g, 0.0, (b,), PICARD).value
    bias = jnp.arange(24.0).reshape(2, 3, 4)
    found = jax.vmap(jax.vmap(over(run)), axis_name="j")(bias)
    assert_allclose(found, bias + bias.mean((0, 2), keepdims=True))
