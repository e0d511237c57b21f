"""What a solve weighs. Compile time follows the equations, whose count is exact."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import subjaxprs

import jaxaap
from benchmarks.measurements.tools import equations

WIDTH = 72
WEIGHTS, BIASES = np.zeros((WIDTH, WIDTH), np.float32), np.ones((32, WIDTH), np.float32)


def layer(x, weights, bias):
    return jnp.tanh(weights @ x + bias)


def fixed_point(x0, weights, bias, **options):
    return jaxaap.solve(layer, x0, (weights, bias), **options).value


fixed_points = jax.vmap(fixed_point, (0, None, 0))


def root(x0, weights, bias):
    return jaxaap.find_root(lambda x: layer(x, weights, bias) - x, x0).value


def gradient(solve):
    return jax.grad(lambda *inputs: jnp.sum(solve(*inputs) ** 2), (1, 2))


@pytest.mark.parametrize(
    "function, bias, most",
    [
        (fixed_point, BIASES[0], 2200),
        (gradient(fixed_point), BIASES[0], 6600),
        (gradient(fixed_points), BIASES, 7600),
        (root, BIASES[0], 1900),
        (gradient(root), BIASES[0], 2600),
    ],
    ids=["solve", "gradient", "gradient of a batch", "root", "gradient of a root"],
)
def test_a_dense_layer_keeps_to_its_equations(function, bias, most):
    with jax.enable_x64(False):
        program = jax.make_jaxpr(function)(0 * bias, WEIGHTS, bias)
    assert equations.count(program.jaxpr) <= most


def count(name, jaxpr):
    own = sum(eqn.primitive.name == name for eqn in jaxpr.eqns)
    return own + sum(count(name, inner) for inner in subjaxprs(jaxpr))


def test_a_costly_map_is_compiled_once():
    g = lambda x: jnp.tanh(jnp.outer(x, x) + 1).mean(0)
    program = jax.jit(lambda x: jaxaap.solve(g, x).value).lower(np.zeros(300))
    assert program.as_text().count("stablehlo.tanh") == 1


@pytest.mark.parametrize(
    "option",
    [
        {"max_evals": 60},
        {"stop": lambda x, f, aux: abs(f).max() < 1e-5},
        {"objective": lambda x, *_: (x * x).sum()},
        {"progress": True},
    ],
    ids=lambda option: min(option),
)
def test_no_option_chooses_another_loop(option):
    def loops_and_maps(**options):
        solve = lambda bias: fixed_point(0 * bias, WEIGHTS, bias, **options)
        program = jax.make_jaxpr(solve)(BIASES[0]).jaxpr
        return count("while", program), count("tanh", program)

    assert loops_and_maps(rtol=1e-5, **option) == loops_and_maps(rtol=1e-5)
