"""Derivatives of the arithmetic of `iterate`, `aap_step`, and their parts."""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import METHODS, every_name, scanned

import jaxaap

SIZE = 12
_rng = np.random.default_rng(1)
WEIGHTS = 0.7 * np.linalg.qr(_rng.normal(size=(SIZE, SIZE)))[0]
FORCING, START, PROBE = _rng.normal(size=(3, SIZE)) / 2

# Steps that leave each method short of convergence, and steps that go far past it.
STEPS = {"picard": (6, 150), "aap": (2, 30), "newton": (2, 30), "squarem": (3, 50)}
STEPS |= {"default": (2, 60), "windowed": (3, 40)}


def g(x, weights, forcing, bend):
    """The tanh layer if `bend` is one, and an affine map if it is zero."""
    inner = weights @ x + forcing
    return bend * jnp.tanh(inner) + (1 - bend) * inner


def inputs(weights=WEIGHTS, x0=START, bend=1.0, damping=1.0):
    return {"args": (weights, FORCING, bend), "x0": x0, "damping": damping}


@cache
def program(name):
    """The value and gradient of a function of the iterate at any chosen step."""
    num_steps = STEPS.get(name, (6, 100))[1]

    def loss(inputs, step):
        method = METHODS[name]
        if hasattr(method, "damping"):
            method = replace(method, damping=inputs["damping"])
        trace = jaxaap.iterate(
            g,
            inputs["x0"],
            inputs["args"],
            method,
            num_steps=num_steps,
            record=lambda x: x @ PROBE,
        )
        stride = len(trace.records) // num_steps
        return jnp.append(trace.records[::stride], trace.value @ PROBE)[step]

    return jax.jit(jax.value_and_grad(loss))


def assert_matches_differences(value_and_grad, point):
    """Compare each input's derivative, along a random direction, with a difference."""
    rng, h = np.random.default_rng(2), 1e-6
    leaves, structure = jax.tree.flatten(point)
    for i, slope in enumerate(jax.tree.leaves(value_and_grad(point)[1])):
        direction = rng.normal(size=slope.shape) if slope.ndim else 1.0
        ahead, behind = (
            value_and_grad(structure.unflatten([*leaves[:i], moved, *leaves[i + 1 :]]))
            for moved in (leaves[i] + h * direction, leaves[i] - h * direction)
        )
        expected = (ahead[0] - behind[0]) / (2 * h)
        found = np.vdot(slope, direction)
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-7)


def dense_answer(weights, bend):
    """The fixed point, and the gradient of `x @ PROBE` in the forcing."""
    x = np.zeros(SIZE)
    for _ in range(200):
        inner = weights @ x + FORCING
        x = bend * np.tanh(inner) + (1 - bend) * inner
    slopes = 1 - bend * np.tanh(inner) ** 2
    return x, slopes * np.linalg.solve(np.eye(SIZE) - weights.T * slopes, PROBE)


@every_name
def test_iterate_has_the_derivative_of_its_arithmetic(name):
    step = STEPS.get(name, (6,))[0]
    assert_matches_differences(lambda p: program(name)(p, step), inputs(damping=0.8))


@every_name
@pytest.mark.parametrize(
    ("weights", "bend", "is_warm"),
    [
        (WEIGHTS, 1.0, False),
        (WEIGHTS, 1.0, True),
        (WEIGHTS, 0.0, False),
        (0.5 * np.eye(SIZE), 0.0, False),
        (0 * WEIGHTS, 1.0, False),
    ],
    ids=["nonlinear", "warm start", "affine", "multiple of identity", "constant"],
)
def test_iterate_past_convergence_has_the_implicit_derivative(
    name, weights, bend, is_warm
):
    x, expected = dense_answer(weights, bend)
    _, gradient = program(name)(inputs(weights, x if is_warm else START, bend), -1)
    in_weights, in_forcing, _ = gradient["args"]
    np.testing.assert_allclose(in_forcing, expected, atol=1e-6)
    np.testing.assert_allclose(in_weights, np.outer(expected, x), atol=1e-6)
    np.testing.assert_allclose([*gradient["x0"], gradient["damping"]], 0, atol=1e-6)


def rotations(count):
    """Whether rounding misleads a mix is a matter of chance, so take many maps."""
    matrices = np.random.default_rng(4).normal(size=(count, SIZE, SIZE))
    return 0.7 * np.linalg.qr(matrices)[0]


@every_name
@pytest.mark.parametrize("bend", [0.0, 1.0])
def test_iterate_from_the_solution_does_not_fit_rounding(name, bend):
    for weights in rotations(40):
        x, expected = dense_answer(weights, bend)
        _, gradient = program(name)(inputs(weights, x, bend), -1)
        np.testing.assert_allclose(gradient["args"][1], expected, atol=1e-9)


@pytest.mark.slow
def test_a_mixer_from_the_solution_does_not_fit_rounding():
    def loss(forcing, weights, x):
        affine = lambda x: g(x, weights, forcing, bend=0.0)
        return scanned(METHODS["windowed"], affine, x, 120)[0] @ PROBE

    gradient = jax.jit(jax.grad(loss))
    for weights in rotations(40):
        x, expected = dense_answer(weights, bend=0.0)
        np.testing.assert_allclose(gradient(FORCING, weights, x), expected, atol=1e-9)


def step_loss(inputs):
    x, info = jaxaap.aap_step(g, inputs["x0"], 3, inputs["args"], inputs["damping"])
    return x @ PROBE + info.gain + info.residual_norm + info.alpha @ PROBE[:4]


step_program = jax.jit(jax.value_and_grad(step_loss))


def test_aap_step_and_its_info_have_the_derivative_of_their_arithmetic():
    assert_matches_differences(step_program, inputs(damping=0.8))


def test_aap_step_has_forward_and_second_derivatives():
    slope = lambda damping: step_program(inputs(bend=damping, damping=damping))[1]
    _, found = jax.jvp(slope, (0.8,), (1.0,))
    difference = lambda a, b: (a - b) / 2e-6
    expected = jax.tree.map(difference, slope(0.8 + 1e-6), slope(0.8 - 1e-6))
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("slope", [0.0, 0.5])
@pytest.mark.parametrize("is_warm", [False, True])
def test_aap_step_with_dependent_columns_has_finite_derivatives(slope, is_warm):
    x0 = FORCING / (1 - slope) if is_warm else START
    _, gradient = step_program(inputs(slope * np.eye(SIZE), x0, bend=0.0))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_aap_step_that_lands_on_the_solution_has_its_derivative():
    step = lambda a, b: jaxaap.aap_step(lambda x: a * x + b, START, 3)[0]
    in_a, in_b = jax.jit(jax.jacfwd(step, (0, 1)))(0.5, 1.0)
    np.testing.assert_allclose((in_a, in_b), [[4] * SIZE, [2] * SIZE], rtol=1e-9)


def test_mix_is_differentiable_in_the_sweep():
    sweep = jaxaap.Sweep(*np.random.default_rng(3).normal(size=(2, 4, SIZE)))
    loss = lambda point: jaxaap.aa_mix(*point)[0] @ PROBE
    assert_matches_differences(jax.jit(jax.value_and_grad(loss)), (sweep, 0.7))


def test_sweep_has_the_derivatives_of_a_geometric_series():
    sweep = jax.jacrev(lambda a: jaxaap.picard_sweep(lambda x: a * x + 1, 0, 3))(0.5)
    np.testing.assert_allclose(sweep, [[0, 0, 1, 2], [0, 1, 1, 0.75]])
