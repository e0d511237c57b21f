import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.linalg import norm
from numpy.testing import assert_allclose

import jaxaap
from jaxaap import problems
from jaxaap.problems._nmf import nnls

compiled_nnls = jax.jit(nnls)


def scipy_nnls(matrix, targets):
    return np.transpose([scipy.optimize.nnls(matrix, b)[0] for b in targets.T])


@pytest.mark.parametrize("shape", [(5, 1), (12, 6), (30, 20)])
@pytest.mark.slow
def test_nnls_agrees_with_scipy(shape):
    rng = np.random.default_rng(0)
    for offset in (0.0, 3.0):  # The offset makes the columns nearly parallel.
        matrix = rng.normal(offset, size=shape)
        targets = matrix @ rng.normal(size=(shape[1], 200))
        targets += rng.normal(size=targets.shape)
        expected = scipy_nnls(matrix, targets)
        assert_allclose(compiled_nnls(matrix, targets), expected, atol=1e-10)


@pytest.mark.parametrize("flaw", ["zero", "repeated", "dependent", "wide", "scaled"])
def test_nnls_reaches_the_minimum_with_degenerate_columns(flaw):
    rng = np.random.default_rng(1)
    for _ in range(20):
        matrix, targets = rng.normal(size=(12, 6)), rng.normal(size=(12, 200))
        matrix = {
            "zero": matrix * [1, 0, 1, 1, 0, 1],
            "repeated": matrix[:, [0, 1, 1, 2, 0, 3]],
            "dependent": matrix[:, :3] @ rng.normal(size=(3, 6)),
            "wide": matrix * (np.arange(12) < 4)[:, None],
            "scaled": matrix * np.logspace(-40, 40, 6),
        }[flaw]
        x = np.asarray(compiled_nnls(matrix, targets))
        # At a minimum no entry can move downhill (Karush, Kuhn and Tucker).
        slopes = matrix.T @ (matrix @ x - targets)
        tolerance = 1e-7 * norm(matrix, axis=0)[:, None]
        assert (x >= 0).all()
        assert (np.where(x > 0, abs(slopes), -slopes) <= tolerance).all()


def test_nnls_recovers_exact_solutions_on_the_boundary():
    rng = np.random.default_rng(2)
    matrix, x = rng.random((12, 6)), np.maximum(rng.normal(size=(6, 200)), 0)
    assert_allclose(compiled_nnls(matrix, matrix @ x), x, atol=1e-12)


def low_rank(rng):
    return rng.random((30, 3)) @ rng.random((3, 10))


def test_map_normalises_and_solves_for_h_then_w():
    rng = np.random.default_rng(0)
    matrix, w0 = low_rank(rng), rng.random((30, 3))
    g, x0, args = problems.nmf(matrix, w0)
    h = scipy_nnls(w0 / norm(w0, axis=0), matrix)
    w = scipy_nnls(h.T, matrix.T).T
    for actual, expected in zip(jax.jit(g)(x0, *args), (w, h), strict=True):
        assert_allclose(actual, expected, atol=1e-10)


def test_nnls_derivative_agrees_with_finite_differences():
    rng = np.random.default_rng(3)
    matrix, change, targets = rng.normal(size=(3, 8, 4))
    gradient = jax.jit(jax.grad(lambda a: nnls(a, targets).sum()))(matrix)
    ahead, behind = (scipy_nnls(matrix + h * change, targets) for h in (1e-6, -1e-6))
    assert_allclose(np.vdot(gradient, change), (ahead - behind).sum() / 2e-6, rtol=1e-6)


@pytest.mark.slow
def test_projected_aap_stays_nonnegative_and_beats_annls_over_a_batch():
    rng = np.random.default_rng(0)
    matrix, starts = low_rank(rng), rng.random((15, 30, 3))

    def run(method, num_steps):
        def from_start(w0):
            return jaxaap.iterate(
                *problems.nmf(matrix, w0),
                method,
                num_steps=num_steps,
                project=problems.nonnegative,
                record=lambda x: jax.numpy.minimum(x[0].min(), x[1].min()),
            )

        trace = jax.jit(jax.vmap(from_start))(starts)
        assert trace.records.min() >= 0
        w, h = trace.value
        return np.median(norm(matrix - w @ h, axis=(1, 2))) / norm(matrix)

    assert run(jaxaap.AAP(5), 20) < 1e-3 * run(jaxaap.Picard(), 120)
