"""Singular systems: a consistent one is solved, and an inconsistent one fails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxaap import find_root

slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


def insulated(u, conductivity, source):
    return jnp.diff(jnp.pad(conductivity * jnp.diff(u), 1)) + source


@jax.jit
def rods(starts, conductivity, sources):
    search = lambda u, source: find_root(insulated, u, (conductivity, source))
    return jax.vmap(search)(starts, sources)


@pytest.mark.parametrize("size, count", [(6, 30), slow(20, 100)])
@pytest.mark.parametrize("level, spread", [(300, 10), (300, 0), (0, 1)])
def test_an_insulated_rod_is_at_rest_only_if_its_sources_cancel(
    size, count, level, spread
):
    rng = np.random.default_rng(0)
    starts = np.float32(level + spread * rng.normal(size=(count, size)))
    sources = 0.1 * rng.normal(size=(count, size))
    sources -= sources.mean(1, keepdims=True)
    net = rng.choice([-1, 1], (count, 1)) * 10 ** rng.uniform(-3.5, -1, (count, 1))
    for conductivity in np.float32([np.ones(size - 1), rng.uniform(0.3, 2, size - 1)]):
        assert not rods(starts, conductivity, np.float32(sources + net)).success.any()
        balanced = rods(starts, conductivity, np.float32(sources))
        assert balanced.success.all()
        fluxes = -np.cumsum(sources, 1)[:, :-1]
        # That is the default rtol times a level of 300.
        assert_allclose(np.diff(balanced.value), fluxes / conductivity, atol=2e-3)


@pytest.mark.slow
def test_a_net_source_is_no_root_for_gmres_either():
    def torus(u, source):
        return (
            sum(jnp.roll(u, k, axis) - u for k in (-1, 1) for axis in (0, 1)) + source
        )

    source = 0.1 * np.random.default_rng(0).normal(size=(48, 48))
    source -= source.mean()
    start = np.full((48, 48), 300, "float32")
    search = jax.jit(lambda source: find_root(torus, start, (source,), max_evals=3000))
    assert search(np.float32(source)).success
    assert not search(np.float32(source + 2e-3)).success


def test_a_root_at_infinity_is_no_root_but_a_far_one_is():
    def search(start, offset):
        return find_root(lambda x: jnp.stack([x[0] * x[1] - 1, x[0] - offset]), start)

    search = jax.jit(jax.vmap(search, (0, None)))
    rng = np.random.default_rng(0)
    starts = np.float32(10 ** rng.uniform(0, 5, (200, 1)) * rng.normal(size=(200, 2)))
    assert not search(starts, np.float32(0)).success.any()
    far = search(starts, np.float32(1e-4))
    assert far.success.all()
    assert_allclose(far.value / np.array([1e-4, 1e4]), 1, rtol=1e-4)


@pytest.mark.slow
def test_the_noise_of_terms_that_the_jacobian_does_not_show_is_no_inconsistency():
    """The shares round as numbers near 1/4 do, however small the logits are."""
    rng = np.random.default_rng(0)
    starts, logits = np.float32(0.1 * rng.normal(size=(2, 200, 4)))
    f = lambda x, shares: jax.nn.softmax(x) - shares
    search = lambda x0, logits: find_root(f, x0, (jax.nn.softmax(logits),))
    solutions = jax.vmap(search)(starts, logits)
    assert solutions.success.all()
    assert_allclose(np.diff(solutions.value), np.diff(logits), atol=1e-5)
