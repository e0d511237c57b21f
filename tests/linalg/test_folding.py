"""Folded residuals, which the default fits when it solves a long state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxaap
from jaxaap._linalg.folding import fold

SIZE = 8 * 8192
GRID = np.arange(SIZE)


@jax.jit
@jax.vmap
def folded(row):
    return jnp.concatenate(fold([row]))


@pytest.mark.parametrize("size", [2 * 8192, 3 * 8192 + 2, SIZE + 7])
def test_every_entry_lands_in_one_sum_with_a_sign(size):
    sums, transpose = jax.vjp(lambda u: jnp.concatenate(fold([u])), np.zeros(size))
    assert 8192 <= len(sums) <= size // 2 + 1
    assert_array_equal(np.abs(transpose(np.ones(len(sums)))[0]), 1)


def test_short_leaf_is_kept_whole():
    leaf = jnp.arange(16383.0)
    assert_array_equal(fold([leaf])[0], leaf)


def test_inner_products_of_patterned_vectors_are_nearly_kept():
    # Patterns that repeat from piece to piece cancel under any regular choice of signs.
    waves = [np.cos(2 * np.pi * GRID / period) for period in (2, 64, 8193, 16386, SIZE)]
    steps = [GRID // 8193 % 2 - 0.5, GRID // 16386 % 2 - 0.5, np.ones(SIZE), GRID]
    rows = np.array(waves + steps)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    short = folded(rows)
    # The standard deviation is at most sqrt(2 / 8192) = 0.016.
    assert_allclose(short @ short.T, rows @ rows.T, atol=0.06)


def test_vector_confined_to_one_region_loses_nothing():
    rows = np.zeros((3, SIZE))
    rows[:, 8000:9000] = np.random.default_rng(0).normal(size=(3, 1000))
    short = folded(rows)
    assert_allclose(short @ short.T, rows @ rows.T)


def test_dipole_across_the_state_does_not_cancel():
    rows = np.zeros((14, SIZE))
    rows[:, 0] = 1
    rows[np.arange(14), 8192 * (1 + np.arange(14) // 2)] = [1, -1] * 7
    assert_array_equal(np.square(folded(rows)).sum(1), 2)


@pytest.mark.slow
def test_folding_costs_few_evaluations_and_no_accuracy(monkeypatch):
    rng = np.random.default_rng(0)
    slopes, offset = rng.uniform(-0.9, 0.99, (257, 257)), rng.normal(size=(257, 257))
    g = lambda x, slopes, offset: {"u": slopes * x["u"] + offset, "t": x["t"] / 2 + 1}
    x0 = {"u": np.zeros_like(offset), "t": 0.0}
    # Showing progress selects the full loop, which is the one that folds.
    options = {"rtol": 1e-8, "progress": True}
    short = jaxaap.solve(g, x0, (slopes, offset), **options)
    monkeypatch.setattr("jaxaap._methods.auto.method.fold", list)
    # Named, it is compiled anew.
    whole = jaxaap.solve(g, x0, (slopes, offset), jaxaap.Auto(), **options)
    assert short.success
    assert short.residual_norm != whole.residual_norm
    assert short.num_evals <= 1.1 * whole.num_evals
    assert_allclose(short.value["u"], offset / (1 - slopes), atol=1e-3)
    residual = jax.tree.map(np.subtract, g(short.value, slopes, offset), short.value)
    expected = np.hypot(np.linalg.norm(residual["u"]), residual["t"])
    assert_allclose(short.residual_norm, expected, rtol=1e-6)


@pytest.mark.slow
def test_an_unsharded_state_is_folded_beside_idle_devices_under_vmap_and_grad():
    def total(a):
        return jaxaap.solve(lambda x: a * x + 1, 0 * a).value.sum()

    a = np.linspace(-0.9, 0.9, 2 * 90_000, dtype=np.float32).reshape(2, 300, 300)
    program = jax.jit(jax.vmap(jax.grad(total))).lower(a).compile()
    assert_allclose(program(a), 1 / (1 - a) ** 2, rtol=1e-2)
    assert jax.device_count() > 1
    assert ",11251]" in program.as_text()
