"""Each method is the one in the textbook."""

from functools import partial
from itertools import islice

import jax
import jax.numpy as jnp
import numpy as np
import numpy_methods
import optax
import pytest
from catalogue import N, random_problem
from catalogue import slow_contraction as g
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import gmres

import jaxaap
from jaxaap import AAP, Anderson, RestartedAnderson


def affine(x, a, b):
    return a @ x + b


def constant(value):
    return lambda step: value


def decaying(step):
    return 0.5 + 0.5 / (1 + step)


one = constant(1.0)
TEXTBOOK = {
    "picard": (
        jaxaap.Picard(0.7),
        partial(numpy_methods.picard, damping=constant(0.7)),
    ),
    "aap": (AAP(), partial(numpy_methods.aap, m=5, damping=one)),
    "aap_damped": (AAP(1, 0.6), partial(numpy_methods.aap, m=1, damping=constant(0.6))),
    "anderson": (Anderson(), partial(numpy_methods.anderson, m=5, damping=one)),
    "restarted": (
        RestartedAnderson(3),
        partial(numpy_methods.anderson, m=3, damping=one, restart=True),
    ),
    "newton": (jaxaap.NewtonGMRES(4), partial(numpy_methods.newton_gmres, m=4)),
    "broyden": (jaxaap.Broyden(20), partial(numpy_methods.broyden, m=20)),
    "broyden_limited": (jaxaap.Broyden(3), partial(numpy_methods.broyden, m=3)),
    "squarem": (jaxaap.SQUAREM(), numpy_methods.squarem),
    **{
        f"aap{m}_window{window}": (
            AAP(m, window=window),
            partial(numpy_methods.aap, m=m, damping=one, window=window),
        )
        for m, window in [(2, 6), (2, 7), (3, 2), (1, 9)]
    },
    "picard_schedule": (
        jaxaap.Picard(decaying),
        partial(numpy_methods.picard, damping=decaying),
    ),
    "aap_schedule": (
        AAP(2, optax.linear_schedule(0.2, 1.0, 4)),
        partial(numpy_methods.aap, m=2, damping=lambda t: min(0.2 + t / 5, 1)),
    ),
    "window_schedule": (
        AAP(2, decaying, window=5),
        partial(numpy_methods.aap, m=2, damping=decaying, window=5),
    ),
    "anderson_schedule": (
        Anderson(2, decaying),
        partial(numpy_methods.anderson, m=2, damping=decaying),
    ),
}


@pytest.mark.parametrize("name", TEXTBOOK)
def test_method_agrees_with_numpy(name):
    method, reference = TEXTBOOK[name]
    num_steps = 4 if name in ("aap", "newton") else 9
    for seed in range(3):
        x0, args = random_problem(seed)
        numpy_g = partial(g, a=args[0], b=args[1], xp=np)
        *points, last = x0, *islice(reference(numpy_g, x0), num_steps)
        trace = jaxaap.iterate(g, x0, args, method, num_steps=num_steps)
        norms = [np.linalg.norm(numpy_g(x) - x) for x in points]
        assert_allclose(trace.residual_norm, norms, rtol=1e-5)
        assert_allclose(trace.value, last, rtol=0, atol=1e-5 * norms[-1])


@pytest.mark.parametrize("m", [1, 3, 7])
def test_aap_on_a_linear_map_is_gmres_then_a_picard_step(m):
    x0, (a, b) = random_problem(m)
    inner, _ = gmres(np.eye(N) - a, b, x0, rtol=0, restart=m, maxiter=1)
    residual, first = affine(inner, a, b) - inner, affine(x0, a, b) - x0
    for damping in (0.0, 0.5, 1.0):
        x, info = jaxaap.aap_step(affine, x0, m, (a, b), damping)
        assert_allclose(x, inner + damping * residual, atol=1e-9)
    assert_allclose(info.residual_norm, np.linalg.norm(first))
    assert_allclose(info.gain, np.linalg.norm(residual) / np.linalg.norm(first))


@pytest.mark.parametrize("kind", [AAP, partial(AAP, window=7), Anderson])
def test_gain_predicts_the_mixed_residual_on_a_linear_map(kind):
    x0, args = random_problem(0)
    # A damping of zero in step 4 makes the next point the mixed point itself.
    method = kind(2, damping=lambda step: jnp.where(step == 4, 0.0, 1.0))
    trace = jaxaap.iterate(affine, x0, args, method, num_steps=6)
    norms = trace.residual_norm
    assert_allclose(trace.gain[4], norms[5] / norms[4], rtol=1e-6)


def test_restarted_anderson_of_depth_one_is_aap_of_depth_one():
    x0, args = random_problem(0)
    aap = jaxaap.iterate(g, x0, args, AAP(1), num_steps=9)
    restarted = jaxaap.iterate(g, x0, args, RestartedAnderson(1), num_steps=18)
    assert_allclose(restarted.residual_norm[::2], aap.residual_norm, rtol=1e-10)
    assert_allclose(restarted.value, aap.value, rtol=1e-10)


def test_scan_of_aap_step_is_the_method():
    x0, args = random_problem(0)
    step = lambda x, _: jaxaap.aap_step(g, x, 5, args)
    x, info = jax.lax.scan(step, x0, length=4)
    trace = jaxaap.iterate(g, x0, args, AAP(), num_steps=4)
    assert_allclose(x, trace.value, rtol=1e-9)
    assert_allclose(info.gain, trace.gain, rtol=1e-6)
    assert_allclose(info.residual_norm, trace.residual_norm, rtol=1e-6)


def test_sweep_holds_the_picard_iterates_and_their_residuals():
    x0, args = random_problem(0)
    points = [x0]
    for _ in range(4):
        points.append(g(points[-1], *args, xp=np))
    sweep = jaxaap.picard_sweep(g, x0, 3, args)
    assert_allclose(sweep.iterates, points[:-1], atol=1e-13)
    assert_allclose(sweep.residuals, np.diff(points, axis=0), atol=1e-13)


def sweep_with(differences, last):
    """Return a sweep with these differences of residuals and this last residual."""
    before = last - np.cumsum(differences[::-1], axis=0)[::-1]
    residuals = np.vstack([before, last])
    return jaxaap.Sweep(np.cumsum(residuals, axis=0) - residuals, residuals)


@pytest.mark.parametrize(
    ("dtype", "condition"),
    [(np.float64, c) for c in (1e2, 1e6, 1e9, 1e12)]
    + [(np.float32, c) for c in (1e2, 1e4)],
)
def test_mix_is_as_accurate_as_qr(dtype, condition):
    # Normal equations would lose the square of the condition number.
    for seed in range(10):
        rng = np.random.default_rng(seed)
        left = np.linalg.qr(rng.normal(size=(N, 5)))[0]
        right = np.linalg.qr(rng.normal(size=(5, 5)))[0]
        y = left * np.geomspace(1, 1 / condition, 5) @ right
        weights = rng.normal(size=5)
        sweep = sweep_with(y.T, y @ weights)
        _, info = jaxaap.aa_mix(jax.tree.map(lambda u: u.astype(dtype), sweep))
        eps = np.finfo(dtype).eps
        alpha = np.diff(np.r_[0, weights, 1])
        assert_allclose(info.alpha, alpha, rtol=0, atol=50 * eps * condition)
        assert np.linalg.norm(np.asarray(info.alpha) @ sweep.residuals) <= 100 * eps


@pytest.mark.parametrize("rank", [0, 1, 2, 4])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_mix_drops_dependent_and_zero_columns(rank, dtype):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        basis, last = rng.normal(size=(rank, N)), rng.normal(size=N)
        differences = rng.normal(size=(5, rank)) @ basis
        differences[seed % 5] *= rank == 4
        sweep = sweep_with(differences, last)
        x, info = jaxaap.aa_mix(jax.tree.map(lambda u: u.astype(dtype), sweep))
        least = np.linalg.norm(last - basis.T @ np.linalg.lstsq(basis.T, last)[0])
        alpha, tolerance = np.asarray(info.alpha), np.finfo(dtype).eps ** 0.5
        assert np.abs(alpha).max() < 1e3
        assert_allclose(alpha.sum(), 1, tolerance)
        assert_allclose(info.gain * info.residual_norm, least, tolerance)
        images = sweep.iterates + sweep.residuals
        assert_allclose(x, alpha @ images, atol=tolerance * np.abs(alpha).max())


def test_mix_at_a_fixed_point_stays_there():
    x, info = jaxaap.aa_mix(jaxaap.Sweep(np.ones((6, N)), np.zeros((6, N))))
    assert_array_equal(x, 1)
    assert (info.alpha.sum(), info.gain, info.residual_norm) == (1, 0, 0)
