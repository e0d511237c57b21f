"""Families on which plain Newton steps crawl or go astray, and the budget."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.problems.classic_systems import SYSTEMS
from jaxaap import find_root

pytestmark = pytest.mark.slow


def test_a_budget_that_suffices_does_not_change_the_search():
    f, x0, _ = SYSTEMS["broyden-tridiagonal"]
    free = find_root(f, x0)
    budget = int(free.num_evals)
    traced = jax.jit(lambda budget: find_root(f, x0, max_evals=budget))
    for bounded in (find_root(f, x0, max_evals=budget), traced(budget), traced(10**6)):
        assert bounded.success
        assert (bounded.num_evals, bounded.num_steps) == (budget, free.num_steps)
        assert_allclose(bounded.value, free.value, rtol=1e-14)


def test_a_budget_that_ends_far_out_in_a_later_attempt_ends_in_failure():
    f, x0, _ = SYSTEMS["hammarling-3"]
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(2, 3000, 9))
    starts = rng.choice([1, 3, 10], (3000, 1)) * x0 * (1 + 0.3 * noise[0])
    starts = (starts + 0.1 * noise[1]).astype("float32")
    search = lambda x0, budget: find_root(f, x0, max_evals=budget)
    solutions = jax.vmap(search)(starts, rng.integers(20, 1200, 3000))
    assert solutions.success.sum() > 1500
    assert_allclose(jax.vmap(f)(solutions.value[solutions.success]), 0, atol=0.03)


def test_a_line_of_roots_is_not_followed_to_infinity():
    f, x0, _ = SYSTEMS["sample-18"]
    starts = x0 * np.random.default_rng(0).uniform(0.8, 1.2, (40, 2))
    solutions = jax.vmap(lambda x0: find_root(f, x0))(starts)
    roots = abs(solutions.value[solutions.success])
    assert len(roots) >= 35
    # The roots are the two axes. Within 1e-8 of one, 1 - exp(-x^2) rounds to zero.
    assert (roots.min(1) < 1e-7).all() and roots.max() < 1e6


def test_a_flow_climbs_out_of_the_dip_that_a_vanished_root_has_left():
    f = lambda x: x**3 - 3 * x + 2.0001
    starts = 1 + 0.01 * np.random.default_rng(0).normal(size=(40, 1))
    solutions = jax.vmap(lambda x0: find_root(f, x0))(starts)
    assert solutions.success.sum() >= 32
    root = np.roots([1, 0, -3, 2.0001]).real.min()
    assert_allclose(solutions.value[solutions.success], root, rtol=1e-11)


def test_a_long_step_keeps_to_its_side_of_two_close_roots():
    def search(gap, slope, x0):
        f = lambda x: ((x - 1) ** 2 - gap**2) * jnp.exp(slope * (x - 1))
        return find_root(f, jnp.full(2, x0)).value[0]

    uniform = np.random.default_rng(0).uniform
    gaps, slopes = 10 ** uniform(-6, -1, 2000), uniform(-30, 30, 2000)
    starts = 1 + gaps + uniform(0.05, 0.5, 2000) / np.maximum(abs(slopes), 1)
    roots = jax.vmap(search)(gaps, slopes, starts)
    assert_allclose(roots, 1 + gaps, rtol=1e-9)


@pytest.mark.parametrize("name", ["boggs", "brown-almost-linear"])
def test_far_starts_are_solved_in_the_default_budget(name):
    f, x0, _ = SYSTEMS[name]
    noise = np.random.default_rng(0).normal(size=(2, 100, len(x0)))
    starts = 10 * x0 * (1 + 0.3 * noise[0]) + 0.1 * noise[1]
    solutions = jax.vmap(lambda x0: find_root(f, x0))(starts)
    # Newton's steps are chaotic from there, so rounding decides a few runs.
    assert solutions.success.sum() >= 95
    assert_allclose(jax.vmap(f)(solutions.value[solutions.success]), 0, atol=1e-9)


def test_a_budget_that_ends_as_f_underflows_ends_in_failure():
    search = lambda budget: find_root(
        lambda x: jnp.exp(-x * x), np.full(2, 8.5, "float32"), max_evals=budget
    )
    solutions = jax.vmap(search)(np.arange(20, 400))
    assert not solutions.success.any()
