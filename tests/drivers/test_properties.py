"""What holds for every problem, tried on seeded random ones."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import N, every_method, random_problem, slow_contraction
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxaap

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=15)
seeds = st.integers(0, 2**32 - 1)


def moved(x, a, b, rotation, scale):
    return scale * rotation @ slow_contraction(rotation.T @ x / scale, a, b)


def trace_of(method, seed, rotation=None, scale=1.0):
    """Iterate in rotated and scaled coordinates, and bring the result back."""
    x0, args = random_problem(seed)
    q = np.eye(N) if rotation is None else rotation
    trace = jaxaap.iterate(
        moved, scale * q @ x0, (*args, q, scale), method, num_steps=5
    )
    value, norms, gain = jax.device_get((trace.value, trace.residual_norm, trace.gain))
    return q.T @ value / scale, norms / scale, gain


def assert_same_trace(actual, expected):
    assert_allclose(actual[0], expected[0], rtol=0, atol=1e-7)
    assert_allclose(actual[1:], expected[1:], rtol=1e-4)


@every_method
@seeded
@given(seed=seeds, exponent=st.floats(-100, 100), sign=st.sampled_from([-1, 1]))
def test_iterates_are_invariant_under_scaling(method, seed, exponent, sign):
    scale = 10.0**exponent
    scaled = trace_of(method, seed, sign * np.eye(N), scale)
    assert_same_trace(scaled, trace_of(method, seed))


@every_method
@seeded
@given(seed=seeds)
def test_iterates_are_invariant_under_rotation(method, seed):
    rotation = np.linalg.qr(np.random.default_rng([seed, 1]).normal(size=(N, N)))[0]
    assert_same_trace(trace_of(method, seed, rotation), trace_of(method, seed))


def split(x):
    return {"a": x[:12].reshape(3, 4), "b": (x[12], [x[13:21] + 1j * x[21:29]], x[29:])}


def join(tree):
    scalar, [numbers], last = tree["b"]
    return jnp.hstack([tree["a"].ravel(), scalar, numbers.real, numbers.imag, last])


def on_trees(tree, *args):
    return split(slow_contraction(join(tree), *args))


@every_method
@seeded
@given(seed=seeds)
def test_iterates_are_invariant_under_the_choice_of_pytree(method, seed):
    x0, args = random_problem(seed)
    trace = jaxaap.iterate(on_trees, split(x0), args, method, num_steps=5)
    actual = (join(trace.value), trace.residual_norm, trace.gain)
    assert_same_trace(actual, trace_of(method, seed))


def piecewise_affine(x, a, b, knots, slopes, xp=jnp):
    """Apply a different broken line to each coordinate of a @ x + b."""
    z = (a @ x + b)[:, None]
    return (slopes * xp.clip(z, knots[:, :-1], knots[:, 1:])).sum(axis=1)


def random_broken_lines(seed, lipschitz, size=3):
    rng = np.random.default_rng(seed)
    a = lipschitz * np.linalg.qr(rng.normal(size=(size, size)))[0]
    knots = np.sort(rng.standard_cauchy((size, 6)))
    knots[:, 0], knots[:, -1] = -np.inf, np.inf
    slopes = rng.choice([-1.0, 0.0, 1.0, 1.0], size=(size, 5))
    return 100 * rng.normal(size=size), (a, rng.normal(size=size), knots, slopes)


def solve_broken_lines(lipschitz, method, max_evals, count=1000):
    """Return the solutions of many such maps, and residual norms found apart."""
    problems = [random_broken_lines(seed, lipschitz) for seed in range(count)]
    solve = partial(jaxaap.solve, piecewise_affine, method=method, max_evals=max_evals)
    x0, args = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    solution = jax.device_get(jax.vmap(solve)(x0, args))
    residuals = [
        piecewise_affine(x, *args, xp=np) - x
        for x, (_, args) in zip(solution.value, problems, strict=True)
    ]
    return solution, np.linalg.norm(residuals, axis=1)


@pytest.mark.slow
def test_default_solves_every_nonsmooth_contraction():
    solution, norms = solve_broken_lines(0.98, None, max_evals=4000)
    assert np.flatnonzero(~solution.success).tolist() == []
    assert norms.max() < 1e-7


@pytest.mark.slow
def test_default_reports_the_truth_about_maps_that_expand():
    solution, norms = solve_broken_lines(1.5, None, max_evals=300)
    sizes = np.linalg.norm(solution.value, axis=1)
    assert 0 < solution.success.sum() < len(norms)
    assert np.isfinite(solution.value).all()
    assert (np.abs(solution.residual_norm - norms) <= 1e-12 * (1 + sizes)).all()
    assert (norms <= 1e-9 * (1 + sizes))[solution.success].all()


@seeded
@given(seed=seeds, damping=st.floats(0, 2))
def test_mix_is_the_best_affine_combination(seed, damping):
    iterates, residuals = np.random.default_rng(seed).normal(size=(2, 6, N))
    x, info = jaxaap.aa_mix(jaxaap.Sweep(iterates, residuals), damping)
    alpha = np.asarray(info.alpha)
    assert_allclose(alpha.sum(), 1)
    assert_allclose(x, alpha @ (iterates + damping * residuals), atol=1e-12)
    # The conditions for a minimum: every residual has the same part along the mix.
    assert_allclose(
        residuals @ (alpha @ residuals), (info.gain * info.residual_norm) ** 2
    )
