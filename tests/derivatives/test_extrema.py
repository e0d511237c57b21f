import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxaap

CAPITAL = np.linspace(0.1, 0.6, 300)
UTILITY = np.log(np.maximum(CAPITAL[:, None] ** 0.3 - CAPITAL, 1e-9)).astype("float32")


def bellman(value, discount):
    return (UTILITY + discount * value).max(axis=1)


def nested_least_cost(value, discount):
    step = jax.jit(lambda v: -(-UTILITY.T - discount * v[:, None]).min(axis=0))
    return jax.lax.scan(lambda v, _: (step(v), None), value, length=1)[0]


@pytest.mark.parametrize(
    ("g", "differentiate"), [(bellman, jax.grad), (nested_least_cost, jax.jacfwd)]
)
@pytest.mark.slow
@pytest.mark.versioned
def test_a_bellman_map_has_the_derivative_of_its_best_policy(g, differentiate):
    def mean_value(discount):
        value = jaxaap.solve(g, jnp.zeros(300, "float32"), (discount,)).value
        return value.mean()

    value, rows = np.zeros(300), np.arange(300)
    for _ in range(20):  # Howard's policy iteration.
        policy = (UTILITY + 0.99 * value).argmax(axis=1)
        matrix = np.eye(300) - 0.99 * np.eye(300)[policy]
        value = np.linalg.solve(matrix, UTILITY[rows, policy])
    exact = np.linalg.solve(matrix, value[policy]).mean()
    # Only optimised code has fused multiply-adds.
    options = {"xla_backend_optimization_level": 3}
    derivative = jax.jit(differentiate(mean_value), compiler_options=options)
    np.testing.assert_allclose(derivative(jnp.float32(0.99)), exact, rtol=2e-3)


@pytest.mark.parametrize(
    "steps",
    [
        lambda *a: jaxaap.iterate(*a, jaxaap.Picard(), num_steps=50).value,
        lambda g, v, args: jaxaap.picard_sweep(g, v, 50, args).iterates[-1],
    ],
    ids=["iterate", "sweep"],
)
def test_unrolled_bellman_steps_have_the_derivative_of_the_same_steps(steps):
    value, slope = np.zeros(300), np.zeros(300)
    for _ in range(50):
        policy = (UTILITY + 0.99 * value).argmax(axis=1)
        value, slope = bellman(value, 0.99), (value + 0.99 * slope)[policy]
    mean = lambda d: steps(bellman, jnp.zeros(300, "float32"), (d,)).mean()
    options = {"xla_backend_optimization_level": 3}
    derivative = jax.jit(jax.grad(mean), compiler_options=options)(jnp.float32(0.99))
    np.testing.assert_allclose(derivative, slope.mean(), rtol=1e-4)


@pytest.mark.slow
def test_tied_entries_share_the_derivative_of_a_maximum():
    g = lambda x, rewards: (rewards + x / 2).max()
    value = lambda rewards: jaxaap.solve(g, 0.0, (rewards,)).value
    gradient = jax.grad(value)(jnp.array([[1.0, 1.0], [0.0, 1.0]]))
    np.testing.assert_allclose(gradient, [[2 / 3, 2 / 3], [0, 2 / 3]], rtol=1e-4)
