"""Measures of the Jacobian, and `solve` as a layer of a neural network."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import make_mesh
from flax import nnx

import jaxaap
from jaxaap import deq

SIZE = 6
_rng = np.random.default_rng(5)
WEIGHTS, BASIS = _rng.normal(size=(2, SIZE, SIZE)) / 4
POINT = _rng.normal(size=SIZE)
INPUTS = _rng.normal(size=(5, SIZE))
KEY = jax.random.key(1)


def layer(x, weights):
    return jnp.tanh(weights @ x)


def test_penalty_and_its_gradient_tend_to_the_frobenius_norm():
    def estimate(*point):
        return deq.jacobian_penalty(
            layer, point[0], point[1:], key=KEY, num_probes=9000
        )

    def exact(*point):
        return jnp.square(jax.jacfwd(layer)(*point)).sum() / SIZE

    found, expected = (
        jax.tree.leaves(jax.jit(jax.value_and_grad(f, (0, 1)))(POINT, WEIGHTS))
        for f in (estimate, exact)
    )
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, atol=0.03 * np.abs(b).max())


def test_measures_are_exact_for_a_diagonal_jacobian_on_any_pytree():
    def g(x, name):
        return {"z": 0.8j * x["z"].conj(), "count": x["count"] / 2, name: x[name] / 4}

    x = {"z": np.ones(2, complex), "count": 3, "half": np.ones(1, np.float16)}
    penalty = jax.jit(lambda: deq.jacobian_penalty(g, x, ("half",), key=KEY))()
    radius = jax.jit(lambda: deq.spectral_radius(g, x, ("half",)))()
    np.testing.assert_allclose(penalty, (2 * 0.8**2 + 1 / 4 + 1 / 16) / 4)
    np.testing.assert_allclose(radius, 0.8, rtol=1e-6)


@jax.jit
@jax.value_and_grad
def radius_of(matrix):
    return deq.spectral_radius(lambda x: matrix @ x, POINT, num_steps=100)


@pytest.mark.parametrize(
    "block",
    [
        [[0.9, 0], [0, 0.5]],
        [[0.9, 0], [0, -0.9]],
        [[0.6, -1], [1, 0.6]],
        [[-30, 9], [0, 1]],
    ],
    ids=["real", "both signs", "complex pair", "expansive"],
)
def test_spectral_radius_is_the_largest_modulus(block):
    core = np.diag(np.linspace(-0.4, 0.4, SIZE))
    core[:2, :2] = block
    matrix = BASIS @ core @ np.linalg.inv(BASIS)
    radius, gradient = radius_of(matrix)
    np.testing.assert_allclose(radius, abs(np.linalg.eigvals(core)).max(), rtol=1e-4)
    np.testing.assert_allclose(np.vdot(gradient, matrix), radius)  # It is homogeneous.


@pytest.mark.parametrize("matrix", [0 * WEIGHTS, np.triu(WEIGHTS, 1)])
def test_nilpotent_jacobian_has_radius_zero_and_a_finite_gradient(matrix):
    radius, gradient = radius_of(matrix)
    assert radius == 0
    assert np.isfinite(gradient).all()


def test_jacobian_of_nan_has_no_radius():
    assert np.isnan(radius_of(np.nan * WEIGHTS)[0])


def test_measures_take_a_state_on_an_explicit_mesh():
    with jax.set_mesh(make_mesh((2,), ("devices",))):
        x = jax.device_put(POINT, jax.P("devices"))
        g = lambda x: x / 2
        both = lambda x: (
            deq.spectral_radius(g, x),
            deq.jacobian_penalty(g, x, key=KEY),
        )
        np.testing.assert_allclose(jax.jit(both)(x), [0.5, 0.25])


@pytest.mark.parametrize(
    ("measure", "count"),
    [(deq.jacobian_penalty, "num_probes"), (deq.spectral_radius, "num_steps")],
)
def test_bad_arguments_are_named(measure, count):
    with pytest.raises(ValueError, match=count):
        measure(jnp.cos, POINT, key=KEY, **{count: 0})
    with pytest.raises(TypeError, match="args must be a tuple"):
        measure(layer, POINT, WEIGHTS, key=KEY)
    with pytest.raises(ValueError, match=r"g\(x\) has the shape"):
        measure(jnp.sum, POINT, key=KEY)


def dense_gradient(weights, bias):
    """Of the sum of z = tanh(z W + b + input), in W and in b."""
    z = np.zeros_like(INPUTS)
    for _ in range(300):
        z = np.tanh(z @ weights + bias + INPUTS)
    slopes = 1 - z**2
    matrices = np.eye(SIZE) - np.asarray(weights) * slopes[:, None]
    pulled = slopes * np.linalg.solve(matrices, np.ones(SIZE))
    return z.T @ pulled, pulled.sum(0)


class FlaxLayer(nnx.Module):
    def __init__(self, rngs):
        self.linear = nnx.Linear(SIZE, SIZE, param_dtype=float, rngs=rngs)
        self.linear.kernel[...] = WEIGHTS

    def cell(self, z, inputs):
        return jnp.tanh(self.linear(z) + inputs)

    def __call__(self, inputs):
        return jaxaap.solve(self.cell, jnp.zeros_like(inputs), (inputs,)).value


@pytest.mark.slow
def test_layer_of_a_flax_module():
    model = FlaxLayer(nnx.Rngs(0))
    gradient = nnx.jit(nnx.grad(lambda model: model(INPUTS).sum()))(model)["linear"]
    in_weights, in_bias = dense_gradient(WEIGHTS, 0)
    np.testing.assert_allclose(gradient["kernel"][...], in_weights, atol=1e-9)
    np.testing.assert_allclose(gradient["bias"][...], in_bias, atol=1e-9)


def test_update_in_place_of_a_flax_module_is_seen_by_the_next_solve():
    model = FlaxLayer(nnx.Rngs(0))
    solve = lambda: jaxaap.solve(model.cell, INPUTS, (INPUTS,), jaxaap.Picard()).value
    assert not np.allclose(solve(), np.tanh(INPUTS))
    model.linear.kernel[...] *= 0
    np.testing.assert_allclose(solve(), np.tanh(INPUTS))


class EquinoxLayer(eqx.Module):
    linear: eqx.nn.Linear

    def __call__(self, inputs):
        cell = lambda z: jnp.tanh(self.linear(z) + inputs)
        return jaxaap.solve(cell, jnp.zeros_like(inputs)).value


@pytest.mark.slow
def test_layer_of_an_equinox_module():
    model = EquinoxLayer(eqx.nn.Linear(SIZE, SIZE, key=KEY))
    total = lambda model: jax.vmap(model)(INPUTS).sum()
    gradient = eqx.filter_jit(eqx.filter_grad(total))(model).linear
    in_weights, in_bias = dense_gradient(
        *map(np.asarray, (model.linear.weight.T, model.linear.bias))
    )
    np.testing.assert_allclose(gradient.weight.T, in_weights, atol=1e-9)
    np.testing.assert_allclose(gradient.bias, in_bias, atol=1e-9)
