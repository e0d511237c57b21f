"""What a solve weighs. Compile time follows the kernels, and their count is exact."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import subjaxprs

import jaxaap

WIDTH = 72
WEIGHTS, BIASES = np.zeros((WIDTH, WIDTH), np.float32), np.ones((32, WIDTH), np.float32)
# From this version XLA wraps each small product in a fusion, so it counts as a kernel.
COUNTS_PRODUCTS = jax.__version_info__ >= (0, 12, 2)


def layer(x, weights, bias):
    return jnp.tanh(weights @ x + bias)


def fixed_point(x0, weights, bias, **options):
    return jaxaap.solve(layer, x0, (weights, bias), **options).value


fixed_points = jax.vmap(fixed_point, (0, None, 0))


def root(x0, weights, bias):
    return jaxaap.find_root(lambda x: layer(x, weights, bias) - x, x0).value


def gradient(solve):
    return jax.grad(lambda *inputs: jnp.sum(solve(*inputs) ** 2), (1, 2))


@pytest.mark.skipif(jax.__version_info__[:2] != (0, 12), reason="counted on JAX 0.12")
@pytest.mark.parametrize(
    "function, bias, most",
    [
        (fixed_point, BIASES[0], 100),
        (gradient(fixed_point), BIASES[0], 219 if COUNTS_PRODUCTS else 200),
        (gradient(fixed_points), BIASES, 243 if COUNTS_PRODUCTS else 240),
        (root, BIASES[0], 120),
        (gradient(root), BIASES[0], 180),
    ],
    ids=["solve", "gradient", "gradient of a batch", "root", "gradient of a root"],
)
def test_a_dense_layer_keeps_to_its_kernels(function, bias, most):
    with jax.enable_x64(False):
        program = jax.jit(function).lower(0 * bias, WEIGHTS, bias).compile()
    assert program.as_text().count(" fusion(") <= most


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

    assert loops_and_maps(**option) == loops_and_maps()
