"""In a loop, a convolution has the one layout that XLA runs quickly on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import only_on_cpu
from jax import lax
from numpy.testing import assert_allclose

import jaxaap
from jaxaap._jax.jaxprs import all_equations
from jaxaap._jax.rewrites import with_fast_convolutions

pytestmark = only_on_cpu

RNG = np.random.default_rng(0)
FAST = lax.conv_dimension_numbers((1,) * 4, (1,) * 4, ("NHWC", "HWIO", "NHWC"))


def layouts(jaxpr):
    convolutions = (u for u in all_equations(jaxpr) if "conv_" in u.primitive.name)
    return [eqn.params["dimension_numbers"] for eqn in convolutions]


@pytest.mark.parametrize(
    "layout, image, kernel, options",
    [
        ("NCH OIH HNC", (2, 3, 7), (4, 3, 2), {"rhs_dilation": (2,)}),
        ("NCHW OIHW NCHW", (2, 4, 5, 6), (6, 2, 3, 2), {"feature_group_count": 2}),
        ("WCNH HOWI CWHN", (6, 3, 2, 5), (3, 4, 2, 3), {"lhs_dilation": (2, 1)}),
        ("NCHW IOHW NHWC", (4, 3, 5, 6), (3, 6, 3, 2), {"batch_group_count": 2}),
    ],
)
def test_a_convolution_keeps_its_value(layout, image, kernel, options):
    image, kernel = RNG.normal(size=image), RNG.normal(size=kernel)
    strides, padding = (2, 1)[: image.ndim - 2], [(1, 2), (0, 1)][: image.ndim - 2]
    convolve = lambda x: lax.conv_general_dilated(
        x, kernel, strides, padding, dimension_numbers=tuple(layout.split()), **options
    )
    fast = with_fast_convolutions(jax.jit(convolve), image)
    (numbers,) = layouts(jax.make_jaxpr(fast)(image).jaxpr)
    assert numbers.lhs_spec[1] == numbers.rhs_spec[0] == image.ndim - 1
    assert_allclose(fast(image), convolve(image), atol=1e-13)


def cell(z, kernel):
    """Channels first, as in Equinox."""
    return jnp.tanh(lax.conv(z, kernel, (1, 1), "SAME") + 0.3)


START, KERNEL = np.zeros((1, 2, 4, 5)), RNG.normal(size=(2, 2, 3, 3)) / 12


def gradient(**options):
    solve = lambda kernel: jaxaap.solve(cell, START, (kernel,), **options).value
    return jax.jit(jax.grad(lambda kernel: solve(kernel).sum()))


@pytest.mark.slow
@pytest.mark.versioned
def test_the_gradient_of_a_convolutional_layer_is_that_of_its_iteration():
    limit = lambda kernel: lax.fori_loop(0, 100, lambda _, z: cell(z, kernel), START)
    expected = jax.grad(lambda kernel: limit(kernel).sum())(KERNEL)
    assert_allclose(gradient()(KERNEL), expected, rtol=1e-9)


@pytest.mark.parametrize("adjoint", [None, jaxaap.Phantom(4)], ids=["exact", "phantom"])
def test_no_loop_holds_a_slow_convolution(adjoint):
    program = gradient(adjoint=adjoint).trace(KERNEL).jaxpr.jaxpr

    def in_loops(jaxpr):
        for eqn in jaxpr.eqns:
            params = eqn.params
            if eqn.primitive.name == "custom_linear_solve":  # Only one of them is run.
                params = {"solve": params["jaxprs"].solve}
            is_unrolled = params.get("unroll") in (0, params.get("length", 0))
            is_loop = eqn.primitive.name in ("while", "scan") and not is_unrolled
            for inner in jax.extend.core.jaxprs_in_params(params):
                yield from layouts(inner) if is_loop else in_loops(inner)

    assert set(in_loops(program)) == {FAST}
