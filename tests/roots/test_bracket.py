"""One unknown in a bracket."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from jaxaap import Picard, Status, find_root


def vapour_fraction(v):  # Rachford and Rice. It has poles at -0.25 and 1.25.
    return 0.5 * 4 / (1 + 4 * v) - 0.5 * 0.8 / (1 - 0.8 * v)


SMOOTH = {  # The equation and the bracket.
    "cosine": (lambda x: jnp.cos(x) - x, (0, 2)),
    "bond": (lambda y: (5 / (1 + y) ** np.arange(1, 31)).sum() - 40, (-0.2, 3)),
    "poles beside it": (vapour_fraction, (-0.2499, 1.2499)),
    "flat tails": (lambda x: (x - 0.3) * jnp.exp(-x * x), (-9, 12)),
    "infinite end": (lambda x: jnp.log(x) + 2, (0, 5)),
    "ends swapped": (lambda x: x**3 - 2, (3, 1)),
}
HARD = {  # And the root.
    "triple": (lambda x: (x - 1) ** 3, (-3, 9), 1),
    "cube root": (lambda x: jnp.cbrt(x - 0.7), (0, 3), 0.7),
    "noisy": (lambda x: ((x - 3.3) * x + 3.63) * x - 1.331, (0, 3), 1.1),
    "steep": (lambda x: jnp.tanh(1e9 * (x - 0.3)), (0, 1), 0.3),
    "tiny": (lambda x: jnp.log(x) + 500, (0, 1e300), np.exp(-500)),
    "whole line": (lambda x: jnp.arctan(x - 2), (-np.inf, np.inf), 2),
    "zero": (lambda x: jnp.expm1(x), (-1, 3), 0),
    "at an end": (lambda x: x - 1, (0, 1), 1),
}
FAILING = {  # And the status.
    "one sign": (lambda x: x * x - 1, (-2, 3), Status.STALLED),
    "pole": (jnp.tan, (1, 2), Status.STALLED),
    "pole at zero": (lambda x: 1 / x, (-1, 1), Status.STALLED),
    "weak pole": (lambda x: 1e-9 / (x - 0.3), (0, 1), Status.STALLED),
    "jump": (lambda x: x + jnp.where(x > 0.3, 1, -1), (-2, 2), Status.STALLED),
    "hole": (lambda x: x * jnp.sqrt(x * x - 1), (-2, 3), Status.NON_FINITE),
}
CASES = SMOOTH | HARD | FAILING


@jax.jit
def _search(index, hint, low, high, factor, max_evals):
    def f(x):
        is_inside = (x - low) * jnp.sign(high - x) >= 0
        y = jax.lax.switch(index, [case[0] for case in CASES.values()], x)
        return jnp.where(is_inside | (x == high), factor * y, jnp.nan), 2 * x

    return find_root(f, hint, bracket=(low, high), has_aux=True, max_evals=max_evals)


def search(name, hint, factor=1.0, max_evals=2000):
    ends = map(float, CASES[name][1])
    return _search(list(CASES).index(name), hint, *ends, factor, max_evals)


def searches(name):
    hints = (0.1, 1.2, -50.0, np.nan)
    return [search(name, hint, factor) for hint in hints for factor in (1.0, -1e-9)]


@pytest.mark.parametrize("name", SMOOTH)
def test_a_simple_root_takes_far_fewer_steps_than_bisection(name):
    f, (low, high) = SMOOTH[name]
    root = brentq(f, low or 1e-9, high, xtol=1e-15)
    for solution in searches(name):
        assert solution.success
        assert_allclose(solution.value, root, rtol=2e-12)
        assert solution.aux == 2 * solution.value
        assert solution.num_evals <= 22  # Bisection takes over 40.


@pytest.mark.parametrize("name", HARD)
def test_a_continuous_function_cannot_fail(name):
    for solution in searches(name):
        assert solution.success
        rtol = 1e-4 if name == "noisy" else 2e-12
        assert_allclose(solution.value, HARD[name][2], rtol=rtol, atol=1e-290)
        assert solution.num_evals <= 150


@pytest.mark.parametrize("name", FAILING)
def test_no_root_is_a_failure(name):
    assert {int(solution.status) for solution in searches(name)} == {FAILING[name][2]}


def test_every_budget_is_kept():
    for budget in range(1, 6):
        solution = search("cosine", 0.1, max_evals=budget)
        assert (solution.status, solution.num_evals) == (Status.MAX_EVALS, budget)


def test_a_batch_and_its_gradient_in_float32():
    def anomaly(mean, e):
        f = lambda x: x - e * jnp.sin(x) - mean
        return find_root(f, mean, bracket=(mean - e, mean + e), throw=True).value

    mean, e = np.random.default_rng(0).uniform(0.01, 0.99, (2, 500)).astype("float32")
    x, slope = jax.jit(jax.vmap(jax.value_and_grad(anomaly)))(6 * mean, e)
    assert_allclose(x - e * np.sin(x), 6 * mean, rtol=2e-5)
    assert_allclose(slope, 1 / (1 - e * np.cos(x)), rtol=1e-4)


def test_the_state_keeps_its_form_and_the_options_hold():
    f = lambda x: {"v": x["v"] ** 2 - 2}
    run = partial(find_root, f, {"v": jnp.ones(1, "bfloat16")}, bracket=(0, 3))
    assert run().value["v"].dtype == jnp.bfloat16
    assert abs(run().value["v"][0] - 2**0.5) < 0.01
    run = partial(find_root, lambda x: x * x - 2, 1.0, bracket=(0, 3))
    exact = run()
    for loose in (run(rtol=0, atol=0.01), run(stop=lambda x, f, _: abs(f) < 0.01)):
        assert loose.success
        assert loose.residual_norm <= 0.01
        assert loose.num_evals < exact.num_evals


def test_misuse_is_named():
    with pytest.raises(ValueError, match="one unknown, but x0 has 2"):
        find_root(jnp.sin, jnp.ones(2), bracket=(0, 1))
    with pytest.raises(TypeError, match="x0 is complex"):
        find_root(jnp.sin, 1j, bracket=(0, 1))
    with pytest.raises(TypeError, match="must be real"):
        find_root(jnp.sin, 1.0, bracket=(0, 1j))
    for bracket in (1.0, (0, 1, 2), (jnp.zeros(2), 1)):
        with pytest.raises(ValueError, match="two numbers"):
            find_root(jnp.sin, 1.0, bracket=bracket)
    with pytest.raises(ValueError, match="takes the place of method"):
        find_root(jnp.sin, 1.0, method=Picard(), bracket=(0, 1))
    with pytest.raises(RuntimeError, match="same sign at both ends"):
        find_root(jnp.cos, 0.5, bracket=(0, 1), throw=True)


def test_a_failure_has_no_derivative():
    def root(at, power, high):
        sign = lambda x: jnp.where(x < at, -1, 1)  # A zero there would be a root.
        f = lambda x: sign(x) * abs(x * x - at**2) ** power + x - at
        return find_root(f, 0.1, bracket=(0.0, high)).value

    # A root, one outside the bracket, a pole and a jump.
    powers, highs = np.array([1.0, 1, -1, 0]), np.array([1, 0.2, 1, 1])
    slopes = jax.vmap(jax.grad(root), (None, 0, 0))(0.3, powers, highs)
    assert np.isnan(slopes).tolist() == [False, True, True, True]
