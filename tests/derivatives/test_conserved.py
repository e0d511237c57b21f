"""On a family of fixed points, derivatives are those of the iteration's limit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import PICARD
from numpy.testing import assert_allclose

import jaxaap

CONSERVED = jaxaap.Implicit(conserved=True)
PLAIN = jaxaap.Implicit(PICARD, conserved=True)


def react(x, k):
    return x + 0.05 * (k * x[0] * x[1] - x[2]) * jnp.array([-1.0, -1.0, 1.0])


def product(p, adjoint=CONSERVED):
    x0 = jnp.array([1, p[1], 0])
    return jaxaap.solve(react, x0, (p[0],), adjoint=adjoint).value[2]


def exact_product(p):
    """The smaller root of k (1 - c) (total - c) = c."""
    half = (1 + p[1] + 1 / p[0]) / 2
    return half - jnp.sqrt(half**2 - p[1])


@pytest.mark.slow
def test_reaction_has_the_gradient_of_its_closed_form_in_a_batch():
    points = jnp.array([[2.0, 2.0], [0.5, 3.0], [4.0, 0.1]])
    gradients = jax.jit(jax.vmap(jax.grad(product)))(points)
    assert_allclose(gradients[0], [0.08722, 0.13620], atol=1e-5)
    assert_allclose(gradients, jax.vmap(jax.grad(exact_product))(points), rtol=1e-8)


@pytest.mark.slow
def test_reaction_has_the_hessian_of_its_closed_form():
    def value(p):
        x0 = jnp.array([1, p[1], 0])
        return jaxaap.solve(react, x0, (p[0],), PLAIN.method, adjoint=PLAIN).value[2]

    p = jnp.array([2.0, 2.0])
    assert_allclose(
        jax.jit(jax.hessian(value))(p), jax.hessian(exact_product)(p), rtol=1e-7
    )


def step(x, weights):
    return x @ (weights / weights.sum(1, keepdims=True))


def chains(dtype):
    """Yield the weights of a chain on six states, and a start."""
    rng = np.random.default_rng(0)
    weights, x0 = rng.uniform(0.1, 1, (6, 6)), rng.dirichlet(np.ones(6))
    blocks = np.kron(np.eye(2), np.ones((3, 3)))
    # Here the conserved totals, the chances of ending in each trap, move with weights.
    traps = np.vstack([np.eye(6)[:2], np.ones((4, 6))])
    for pattern in (np.ones((6, 6)), blocks, traps):
        limit = x0 @ np.linalg.matrix_power(step(np.eye(6), weights * pattern), 500)
        for start in (x0, limit, 1e-12 * x0):
            yield tuple(a.astype(dtype) for a in (weights, pattern, start))


@pytest.mark.parametrize(
    ("mode", "dtype", "tolerance"),
    [(jax.jacrev, np.float32, 1e-4), (jax.jacfwd, np.float64, 1e-9)],
)
@pytest.mark.slow
def test_markov_chains_have_the_derivatives_of_a_matrix_power(mode, dtype, tolerance):
    with_total = lambda x: jnp.append(x, x.sum())

    def solved(weights, pattern, x0):
        solution = jaxaap.solve(step, x0, (weights * pattern,), adjoint=CONSERVED)
        return with_total(solution.value)

    def powered(weights, pattern, x0):
        matrix = step(jnp.eye(6), weights.astype(float) * pattern)
        return with_total(x0 @ jnp.linalg.matrix_power(matrix, 512))

    found, expected = (jax.jit(mode(f, (0, 2))) for f in (solved, powered))
    for chain in chains(dtype):
        for a, b in zip(found(*chain), expected(*chain), strict=True):
            scale = chain[2].sum() if a.ndim == 3 else 1
            assert_allclose(a / scale, b / scale, atol=tolerance)


def test_conserved_must_be_a_boolean():
    with pytest.raises(TypeError, match="conserved must be True or False"):
        jaxaap.Implicit(conserved=np.ones(3))
