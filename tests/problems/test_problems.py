import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

import jaxaap
from jaxaap import problems

LAYOUTS = {
    "dense": lambda matrix: matrix.toarray(),
    "csr": scipy.sparse.csr_matrix,
    "coo": scipy.sparse.coo_array,
    "bcoo": BCOO.from_scipy_sparse,
    "bcsr": BCSR.from_scipy_sparse,
}


def samples(density=0.03):
    """Sparse data with an empty row and column, and a full row and column."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(90, 70)) * (rng.random((90, 70)) < density)
    features[5], features[:, 5] = rng.normal(size=70), rng.normal(size=90)
    features[-1], features[:, -1] = 0, 0
    return scipy.sparse.csr_array(features), rng.choice([-1, 1], 90)


@pytest.mark.parametrize(
    "layout, density", [*((name, 0.03) for name in LAYOUTS), ("csr", 0.5)]
)
def test_logistic_map_is_a_gradient_step_in_every_layout(layout, density):
    features, labels = samples(density)
    g, _, args = problems.logistic_regression(
        LAYOUTS[layout](features), labels, mu=0.1, step_size=0.5
    )
    x = np.linspace(-1, 1, 70)
    margins = labels * (features @ x)
    loss = np.log1p(np.exp(-margins)).mean() + 0.05 * x @ x
    gradient = 0.1 * x - (labels / (1 + np.exp(margins))) @ features / 90
    assert_allclose(jax.jit(g)(x, *args), x - 0.5 * gradient, atol=1e-14)
    value, derivative = jax.jit(jax.value_and_grad(problems.logistic_loss))(x, *args)
    assert_allclose(value, loss)
    assert_allclose(derivative, gradient, atol=1e-14)


def test_logistic_fixed_point_is_scikit_learns_fit():
    features, labels = samples()
    solution = jaxaap.solve(*problems.logistic_regression(features, labels), rtol=1e-11)
    # Weighted so, the samples' loss stands to the default penalty as in our loss.
    fit = LogisticRegression(fit_intercept=False, tol=1e-12)
    fit.fit(features, labels, sample_weight=np.full(90, 1 / (90 * 0.01)))
    assert_allclose(solution.value, fit.coef_[0], atol=1e-6)


def test_logistic_map_is_finite_for_huge_margins():
    g, _, args = problems.logistic_regression([[1e4], [-1e4]], [1, 1], mu=0.0)
    assert_allclose(g(jnp.ones(1), *args), [1 - 5e3])
    assert_allclose(problems.logistic_loss(jnp.ones(1), *args), 5e3)


@pytest.mark.parametrize("albedo", [0.5, 0.99])
def test_h_equation_has_the_known_mean(albedo):
    solution = jaxaap.solve(*problems.h_equation(20, albedo), rtol=1e-12)
    assert_allclose(solution.value.mean(), 2 * (1 - np.sqrt(1 - albedo)) / albedo)


def test_bratu_fixed_point_solves_the_difference_equation():
    n, reaction = 9, 6.0
    u = np.ravel(jaxaap.solve(*problems.bratu(n, reaction), rtol=1e-12).value)
    line = (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)) * (n + 1) ** 2
    laplacian = np.kron(line, np.eye(n)) + np.kron(np.eye(n), line)
    assert_allclose(laplacian @ u, reaction * np.exp(u), rtol=1e-8)


@pytest.mark.parametrize(
    "build",
    [
        lambda **options: problems.bratu(3, **options),
        lambda **options: problems.h_equation(3, **options),
        lambda **options: problems.logistic_regression(*samples(), **options),
        lambda **options: problems.nmf(np.ones((3, 2)), np.ones((3, 1)), **options),
    ],
    ids=["bratu", "h_equation", "logistic", "nmf"],
)
def test_problems_share_their_map_and_keep_their_dtype(build):
    g, x0, args = build(dtype=jnp.float32)
    assert g is build().g
    with jax.numpy_rank_promotion("raise"):
        image = jax.eval_shape(g, x0, *args)
    assert {leaf.dtype.name for leaf in jax.tree.leaves((x0, image))} == {"float32"}


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: problems.bratu(0), "n must be at least 1"),
        (lambda: problems.h_equation(0), "n must be at least 1"),
        (lambda: problems.logistic_regression([1.0], [1]), "must be a matrix"),
        (lambda: problems.logistic_regression([[1.0]], [1, 1]), "one for each row"),
        (lambda: problems.logistic_regression([[1.0]], [0]), r"-1 or \+1"),
        (lambda: problems.nmf(np.ones((3, 2)), np.ones((2, 1))), "equally many rows"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
