"""Each member of a `vmap` has its own settings, status, count and answer."""

import jax
import jax.numpy as jnp
import numpy as np
from catalogue import member, methods, random_problem, slow_contraction

import jaxaap
from jaxaap import Status


def test_picard_counts_follow_each_members_settings():
    def solve(x0, a, damping, rtol, atol, max_evals):
        options = {"rtol": rtol, "atol": atol, "max_evals": max_evals}
        g = lambda x: a * x + 1
        return jaxaap.solve(g, x0, method=jaxaap.Picard(damping), **options)

    # The error shrinks by 1 - damping * (1 - a) at each step, from 1 / (1 - a) - x0.
    rows = [
        ((0.0, 0.5, 1.0, 0.0, 2**-10, 99), (2 - 2**-9, Status.CONVERGED, 11)),
        ((1.0, 0.5, 1.0, 0.0, 2**-10, 99), (2 - 2**-9, Status.CONVERGED, 10)),
        ((0.0, 0.5, 2.0, 0.0, 2**-10, 99), (2.0, Status.CONVERGED, 2)),
        ((0.0, 0.5, 1.0, 0.1, 0.0, 99), (1.75, Status.CONVERGED, 4)),
        ((0.0, 0.5, 1.0, 0.0, 2**-10, 3), (1.5, Status.MAX_EVALS, 3)),
        ((4.0, 0.75, 1.0, 0.0, 0.0, 99), (4.0, Status.CONVERGED, 1)),
        ((0.0, np.nan, 1.0, 0.0, 0.0, 99), (0.0, Status.NON_FINITE, 1)),
    ]
    settings, expected = zip(*rows, strict=True)
    found = jax.jit(jax.vmap(solve))(*map(np.array, zip(*settings, strict=True)))
    outcomes = np.transpose([found.value, found.status, found.num_evals])
    np.testing.assert_array_equal(outcomes, expected)


@methods("windowed")
def test_nested_batches_of_methods_and_problems_match_single_solves(method):
    def solve(method, x0, args, rtol):
        return jaxaap.solve(slow_contraction, x0, args, method, rtol=rtol)

    dampings = np.array([0.6, 1.0])
    family = jax.tree.map(lambda _: dampings, method)
    problems = [(*random_problem(seed), 10.0 ** -(3 + seed)) for seed in range(3)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    over_problems = jax.vmap(solve, (None, 0, 0, 0))
    batch = jax.jit(jax.vmap(over_problems, (0, None, None, None)))(family, *stacked)
    assert len(np.unique(batch.num_evals)) > 2
    for i, j in np.ndindex(2, 3):
        alone = solve(jax.tree.map(float, member(family, i)), *problems[j])
        assert (batch.status[i, j], batch.num_evals[i, j]) == (0, alone.num_evals)
        np.testing.assert_allclose(batch.value[i, j], alone.value, atol=1e-8)


def test_derivative_settings_may_be_batched():
    def slope(rtol, damping):
        adjoint = jaxaap.Implicit(jaxaap.Picard(damping), rtol)
        options = {"method": jaxaap.Picard(), "adjoint": adjoint}
        value = lambda a: jaxaap.solve(lambda x: a * x + 1, 0.0, **options).value
        return jax.grad(value)(0.5)

    slopes = jax.jit(jax.vmap(slope))(
        np.array([0.1, 1e-12, 0.1]), np.array([1, 1, 2.0])
    )
    np.testing.assert_allclose(slopes, [3.75, 4, 4])


def test_iterate_sweeps_the_damping():
    def residuals(damping):
        method = jaxaap.Picard(damping)
        return jaxaap.iterate(lambda x: x / 2 + 1, 0.0, (), method, num_steps=4)

    dampings = np.array([0.5, 1.0, 1.5])
    expected = np.vander(1 - dampings / 2, 4, increasing=True)
    np.testing.assert_allclose(jax.vmap(residuals)(dampings).residual_norm, expected)


def test_empty_batch_has_an_empty_result():
    solve = lambda x0: jaxaap.solve(jnp.cos, x0, method=jaxaap.Picard())
    solution = jax.vmap(solve)(np.zeros((0, 3)))
    assert (solution.value.shape, solution.status.shape) == ((0, 3), (0,))
