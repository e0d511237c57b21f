"""Derivatives from an equation, for maps that JAX cannot differentiate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxaap

PICARD = jaxaap.Picard()


def on_host(function, x, *args):
    like = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.pure_callback(function, like, x, *args, vmap_method="sequential")


def heron(x, a):
    return on_host(lambda x, a: (x + a / x) / 2, x, a)


def square_root(a, residual=lambda x, a: x * x - a, **options):
    adjoint = jaxaap.Implicit(residual=residual, **options)
    return jaxaap.solve(heron, jnp.ones_like(a), (a,), adjoint=adjoint).value


@pytest.mark.slow
@pytest.mark.versioned
def test_both_modes_and_higher_orders_come_from_the_residual():
    a = np.array([4.0, 9.0])
    assert_allclose(jax.jit(jax.vmap(jax.grad(square_root)))(a), a**-0.5 / 2)
    assert_allclose(jax.jvp(square_root, (a,), (a,))[1], a**0.5 / 2)
    assert_allclose(jax.hessian(square_root)(4.0), -(4**-1.5) / 4)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": jaxaap.Auto()}, {"linear_solve": lambda apply, b: b / 4}],
    ids=["default", "method", "linear_solve"],
)
@pytest.mark.slow
def test_the_residual_may_close_over_what_is_differentiated(options):
    def total(a):
        adjoint = jaxaap.Implicit(residual=lambda x: 1e-9 * (x * x - a), **options)
        g = lambda x: heron(x, a)
        return jaxaap.solve(
            g, jnp.ones_like(a), (), PICARD, adjoint=adjoint
        ).value.sum()

    a = np.linspace(3, 5, 200)
    assert_allclose(jax.jit(jax.grad(total))(a), a**-0.5 / 2)


@pytest.mark.slow
def test_a_root_of_a_callback_takes_a_residual_too():
    def root(a):
        f = lambda x, a: on_host(lambda x, a: x**3 - a, x, a)
        adjoint = jaxaap.Implicit(residual=lambda x, a: x**3 - a)
        return jaxaap.find_root(f, 1.0, (a,), adjoint=adjoint).value

    assert_allclose(jax.grad(root)(8.0), 1 / 12)


@pytest.mark.parametrize("unit", [1e-12, 1.0])
@pytest.mark.slow
def test_a_residual_that_is_not_zero_gives_nan(unit):
    wrong = lambda x, a: unit * (x * x - 1.01 * a)
    value, slope = jax.value_and_grad(square_root)(4.0, wrong)
    assert value == 2 and np.isnan(slope)


@pytest.mark.slow
def test_an_aux_has_no_plausible_derivative_and_spoils_no_other():
    def solve(a):
        adjoint = jaxaap.Implicit(residual=lambda x, a: x * x - a)
        g = lambda x, a: (heron(x, a), (2 * x, 1))
        return jaxaap.solve(g, 1.0, (a,), PICARD, has_aux=True, adjoint=adjoint)

    assert_allclose(jax.grad(lambda a: solve(a).value)(4.0), 0.25)
    assert_allclose(jax.value_and_grad(lambda a: solve(a).aux[0])(4.0), [4, np.nan])


def test_the_error_for_a_callback_names_the_option():
    solve = lambda a: jaxaap.solve(heron, 1.0, (a,), PICARD).value
    with pytest.raises(ValueError, match=r"Implicit\(residual=f\)"):
        jax.eval_shape(jax.grad(solve), 4.0)
