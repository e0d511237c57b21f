"""Lowering for other platforms, and saving a compiled solve."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import every_method
from jax import export
from sources import ROOT

import jaxaap

PLATFORMS = ("cpu", "cuda", "tpu")
FORCING = np.linspace(0.1, 1, 6, dtype=np.float32)


@pytest.fixture(autouse=True)
def single_precision():
    with jax.enable_x64(False):
        yield


def g(x, forcing):
    return forcing / (1 + x)


def with_gradient(method=None):
    def total(forcing):
        adjoint = jaxaap.Implicit(method)
        x0 = jnp.ones_like(forcing)
        solution = jaxaap.solve(g, x0, (forcing,), method, adjoint=adjoint)
        return solution.value.sum(), solution

    return jax.jit(jax.grad(total, has_aux=True))


def assert_is_right(forcing, gradient, solution):
    root = np.sqrt(1 + 4 * forcing)
    assert np.all(solution.success)
    np.testing.assert_allclose(solution.value, (root - 1) / 2, atol=2e-5)
    np.testing.assert_allclose(gradient, 1 / root, rtol=1e-4)


@every_method
def test_solve_and_gradient_lower_for_every_platform(method):
    exported = export.export(with_gradient(method), platforms=PLATFORMS)(FORCING)
    text = exported.mlir_module()
    assert exported.platforms == PLATFORMS
    assert "stablehlo.while" in text
    assert "callback" not in text
    assert not re.search(r"[<x]f64>", text)


@pytest.mark.slow
def test_serialised_solve_gives_the_same_answer():
    function = with_gradient()
    saved = export.export(function, platforms=PLATFORMS)(FORCING).serialize()
    loaded = export.deserialize(saved).call(FORCING)
    assert_is_right(FORCING, *loaded)
    jax.tree.map(np.testing.assert_array_equal, loaded, function(FORCING))


def test_every_result_type_can_be_serialised():
    def results(b):
        trace = jaxaap.iterate(g, b, (b,), jaxaap.Picard(), num_steps=1)
        return trace, jaxaap.picard_sweep(g, b, 1, (b,)), jaxaap.aap_step(g, b, 1, (b,))

    exported = export.export(jax.jit(results))(FORCING)
    assert export.deserialize(exported.serialize()).out_tree == exported.out_tree


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="JAX 0.12 wrote it")
def test_a_program_that_a_release_exported_gives_the_public_results():
    saved = bytearray((ROOT / "tests/fixtures/results_3.export").read_bytes())
    results = export.deserialize(saved).call(FORCING)
    types = jaxaap.Solution, jaxaap.Trace, jaxaap.Sweep, jaxaap.MixInfo
    assert tuple(map(type, results)) == types
    assert results[0].success
    root = (np.sqrt(1 + 4 * FORCING) - 1) / 2
    np.testing.assert_allclose(results[0].value, root, atol=2e-5)


@pytest.mark.slow
def test_loaded_solve_can_be_differentiated():
    solve = jax.jit(lambda b: jaxaap.solve(g, b, (b,), jaxaap.Picard()).value.sum())
    loaded = export.deserialize(export.export(solve)(FORCING).serialize(vjp_order=1))
    expected = 1 / np.sqrt(1 + 4 * FORCING)
    np.testing.assert_allclose(jax.grad(loaded.call)(FORCING), expected, rtol=1e-4)


@pytest.mark.parametrize("is_batched", [False, True], ids=["unknowns", "batch"])
@pytest.mark.slow
@pytest.mark.versioned
def test_size_may_be_symbolic(is_batched):
    function = jax.jit(jax.vmap(with_gradient())) if is_batched else with_gradient()
    shape = jax.ShapeDtypeStruct(export.symbolic_shape("n"), np.float32)
    assert_is_right(FORCING, *export.export(function)(shape).call(FORCING))
