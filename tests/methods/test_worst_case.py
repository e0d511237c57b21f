"""Iterations that work, and on which a careless mix fails or ends elsewhere."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxaap

BOND = 16


def repeated(g, x, steps):
    return jax.lax.fori_loop(0, steps, lambda _, x: g(x), x)


def renormalise(x, beta):
    """A step of the Ising model's corner transfer matrix, with its signs fixed.

    Eigenvectors swap and change sign on the way, so early mixes mean nothing.
    """
    c, s = jnp.sqrt(jnp.cosh(beta)), jnp.sqrt(jnp.sinh(beta))
    site = jnp.einsum("si,sj,sk,sl->ijkl", *[jnp.array([[c, s], [c, -s]])] * 4)
    corner = jnp.einsum("ab,aci,bdj,ijkl->ckdl", x[0], x[1], x[1], site)
    values, vectors = jnp.linalg.eigh(corner.reshape(2 * BOND, -1))
    kept = jnp.argsort(-abs(values))[:BOND]
    values, vectors = values[kept], vectors[:, kept].reshape(BOND, 2, BOND)
    edge = jnp.einsum("abi,ijkl,ajc,bkd->cdl", x[1], site, vectors, vectors)
    edge += edge.transpose(1, 0, 2)
    edge *= jnp.outer(*[jnp.sign(edge[0, :, 0])] * 2)[..., None]
    return jnp.diag(values) / jnp.linalg.norm(values), edge / jnp.linalg.norm(edge)


@pytest.mark.slow
def test_corner_transfer_matrices_are_solved_where_plain_iteration_solves_them():
    @jax.jit
    def both(corner, edge, beta):
        g = lambda x: renormalise(x, beta)
        x0 = repeated(g, (corner + corner.T, edge + edge.transpose(1, 0, 2)), 5)
        return [jaxaap.solve(g, x0, (), m, rtol=1e-8) for m in (None, jaxaap.Picard())]

    rng, compared = np.random.default_rng(0), 0
    for beta in np.linspace(0.445, 0.46, 12):
        start = rng.random((BOND, BOND)), rng.random((BOND, BOND, 2)) * [1, 0.5]
        ours, plain = both(*start, beta)
        if plain.success:
            compared += 1
            assert ours.success, beta
            assert_allclose(ours.value[0], plain.value[0], atol=1e-5)
    assert compared >= 6


@pytest.mark.slow
def test_a_greens_function_ends_on_its_retarded_branch():
    z = np.linspace(-1.99, 1.99, 400) + 0.05j
    found = jax.vmap(lambda z: jaxaap.solve(lambda g: 1 / (z - g), 0 * z).value)(z)
    assert_allclose(found, (z - np.sqrt(z - 2) * np.sqrt(z + 2)) / 2, rtol=1e-9)


@pytest.mark.slow
def test_accelerated_descent_from_far_starts_is_no_worse_than_descent():
    rng = np.random.default_rng(0)
    samples, labels = rng.normal(size=(50, 60, 5)), rng.random((50, 60)) < 0.5

    def last_losses(optimizer):
        def train(x, y):
            loss = lambda w: (jax.nn.softplus(x @ w) - y * (x @ w)).mean()

            def step(carry):
                update, state = optimizer.update(jax.grad(loss)(carry[0]), *carry[::-1])
                return carry[0] + update, state

            return loss(repeated(step, (3 * x[0], optimizer.init(x[0])), 500)[0])

        return jax.vmap(train)(samples, labels)

    plain = optax.sgd(1.0)
    assert (last_losses(jaxaap.accelerate(plain)) <= last_losses(plain) + 1e-12).all()


def test_work_that_does_not_depend_on_x_stands_outside_every_loop():
    def solve(table):
        return jaxaap.solve(lambda x: jnp.sort(table) + jnp.cos(x) / 2, 0 * table).value

    (call,) = (
        u for u in jax.make_jaxpr(solve)(np.ones(50)).eqns if "jaxpr" in u.params
    )
    names = [eqn.primitive.name for eqn in call.params["jaxpr"].eqns]
    assert names.count("sort") == str(call.params["jaxpr"]).count("= sort[") == 1
