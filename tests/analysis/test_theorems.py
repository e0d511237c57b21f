"""The results of Feng, Laiu and Strohmer, on a map whose constants are known.

`g(x) = A x + a (1 - cos x)` has the fixed point 0 and the Jacobian `A + a diag(sin x)`,
so its Lipschitz constant is at most `norm(A) + a` and its Jacobian's is `a`.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import cond, inv, norm, pinv
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.sparse.linalg import gmres

import jaxaap
from jaxaap import analysis

D, M = 8, 3
MATRIX_NORM, GAMMA = 0.8, 0.15
KAPPA = MATRIX_NORM + GAMMA
IDENTITY = np.eye(D)
DAMPINGS = [0.0, 0.4, 1.0]
RADII = np.logspace(1, -5, 7)
SLACK = 1 + 1e-9


def g(x, matrix, curvature=GAMMA):
    return matrix @ x + curvature * 2 * jnp.sin(x / 2) ** 2


def random_matrix(rng, symmetric):
    matrix = rng.normal(size=(D, D))
    matrix = matrix + matrix.T if symmetric else matrix
    return MATRIX_NORM * matrix / norm(matrix, 2)


@functools.partial(jax.jit, static_argnames="m")
def measure(x, matrix, damping, curvature, m):
    """Everything that the library says about one step."""
    args = (matrix, curvature)
    sweep = jaxaap.picard_sweep(g, x, m, args)
    x_next, info = jaxaap.aa_mix(sweep, damping)
    error = analysis.multisecant_error(g, sweep, args)
    as_matrix = lambda action: jax.vmap(action, out_axes=1)(IDENTITY)
    return {
        "iterates": sweep.iterates,
        "residuals": sweep.residuals,
        "x_next": x_next,
        "f_next": g(x_next, *args) - x_next,
        "alpha": info.alpha,
        "theta": info.gain,
        "secants": analysis.secant_matrices(sweep),
        "multisecant": analysis.multisecant_gmres(sweep),
        "newton": analysis.newton_gmres(g, x, m, args),
        "B": as_matrix(lambda v: analysis.apply_multisecant(sweep, v)),
        "H": as_matrix(lambda v: analysis.apply_inverse(sweep, v, damping)),
        "G": analysis.krylov_matrix(g, x, m, args),
        "error": error,
        "error_bound": analysis.multisecant_error_bound(sweep, curvature=curvature),
        "distances": analysis.krylov_distances(g, sweep, args),
        "distance_bounds": analysis.krylov_distance_bounds(sweep, curvature=curvature),
        "residual_bound": analysis.residual_bound(
            sweep, contraction=KAPPA, curvature=curvature, damping=damping
        ),
        "eta": analysis.forcing_term(g, sweep, args, damping),
        "eta_bound": analysis.forcing_term_bound(
            sweep, contraction=KAPPA, error=error, damping=damping
        ),
        "vandermonde_bound": analysis.vandermonde_bound(g, x, m, args),
    }


class Step:
    """One step, with the exact Jacobian beside the library's measurements."""

    def __init__(self, seed, radius, beta=1.0, m=M, gamma=GAMMA, symmetric=None):
        rng = np.random.default_rng(seed)
        self.A = random_matrix(rng, seed % 2 if symmetric is None else symmetric)
        direction = rng.normal(size=D)
        self.x, self.beta, self.m = radius * direction / norm(direction), beta, m
        vars(self).update(jax.device_get(measure(self.x, self.A, beta, gamma, m)))
        self.f, (self.S, self.Y) = self.residuals[0], self.secants
        self.size = norm(self.f)
        self.J = self.A + gamma * np.diag(np.sin(self.x)) - IDENTITY
        self.damped_kappa = 1 - beta + beta * KAPPA

    def multisecant_matrices(self):
        """The library's, the nearest to J, and an arbitrary one."""
        rng = np.random.default_rng(0)
        others = [self.J, rng.normal(size=(D, D))]
        return [self.B] + [B + (self.Y - B @ self.S) @ pinv(self.S) for B in others]


@pytest.fixture(scope="module")
def steps():
    """Steps far from the fixed point and near it, symmetric and not."""
    return [
        Step(seed, radius, beta, m)
        for seed in range(6)
        for radius in RADII
        for beta in DAMPINGS
        for m in (1, M)
    ]


def assert_order(quantity, expected, beta=1.0):
    """Check that `quantity` shrinks like the residual to the power `expected`."""
    for seed in range(6):
        near, nearer = Step(seed, 1e-4, beta), Step(seed, 1e-5, beta)
        order = np.log(quantity(near) / quantity(nearer)) / np.log(10)
        assert order == pytest.approx(expected, abs=0.05)


def assert_close(actual, expected, scale):
    assert_allclose(actual, expected, rtol=0, atol=1e-9 * scale)


def scipy_gmres(matrix, f, m):
    return gmres(matrix, f, rtol=0, restart=m, maxiter=1)[0]


def newton_operator(step):
    """The Newton-GMRES update operator, and the projector onto the range of J G."""
    projector = step.J @ step.G @ pinv(step.J @ step.G)
    return inv(step.J) @ projector, projector


# Section 2


@pytest.mark.slow
def test_b_and_h_satisfy_the_multisecant_equations(steps):
    for s in steps:
        assert_close(s.S, np.diff(s.iterates, axis=0).T, s.size)
        assert_close(s.B @ s.S, s.Y, s.size)
        assert_close(s.H @ s.Y, s.S, s.size)


@pytest.mark.slow
def test_aap_is_a_quasi_newton_step(steps):
    for s in steps:
        assert_close(s.x_next, s.x - s.H @ s.f, s.size)


# Section 3


def test_mix_is_gmres_on_every_multisecant_matrix(steps):
    for s in steps:
        assert_close(s.alpha @ s.iterates, s.x - s.multisecant.direction, s.size)
        for B in s.multisecant_matrices():
            assert_close(s.multisecant.direction, scipy_gmres(B, s.f, s.m), s.size)


def test_next_point_is_a_linearised_picard_step_from_the_mix(steps):
    for s in steps:
        mixed = s.x - s.multisecant.direction
        for B in s.multisecant_matrices():
            linearised = (IDENTITY + B) @ (mixed - s.x) + s.x + s.f
            assert_close(s.x_next, (1 - s.beta) * mixed + s.beta * linearised, s.size)


def test_damping_is_a_step_along_the_gmres_residual(steps):
    for s in steps:
        p, r, gain = s.multisecant
        assert_close(s.x_next, s.x - p - s.beta * r, s.size)
        assert_close(r, -s.alpha @ s.residuals, s.size)
        assert_close(r, s.B @ p - s.f, s.size)
        assert gain == pytest.approx(s.theta)


def test_damping_multiplies_the_linear_residual_by_i_plus_beta_b(steps):
    for s in steps:
        defect = s.B @ (s.x - s.x_next) - s.f
        assert_close(defect, (IDENTITY + s.beta * s.B) @ s.multisecant.residual, s.size)


# Section 4


def test_picard_points_stay_close(steps):
    for s in steps:
        assert (norm(s.residuals, axis=1) <= s.size * SLACK).all()
        distances = norm(s.iterates - s.x, axis=1)
        assert (distances <= np.arange(s.m + 1) * s.size * SLACK).all()


def test_error_is_the_distance_to_the_nearest_multisecant_matrix(steps):
    for s in steps:
        ours, nearest, arbitrary = (norm(B - s.J, 2) for B in s.multisecant_matrices())
        assert s.error == pytest.approx(nearest, rel=1e-5)
        assert s.error <= min(ours, arbitrary)


def test_multisecant_error_is_bounded(steps):
    for s in steps:
        assert s.error_bound == pytest.approx(GAMMA * s.m**1.5 * cond(s.S) * s.size)
        assert s.error <= s.error_bound


def test_multisecant_matrix_tends_to_the_jacobian():
    assert_order(lambda s: s.error, 1)


def test_secant_matrices_are_near_the_krylov_matrices(steps):
    for s in steps:
        powers = [np.linalg.matrix_power(IDENTITY + s.J, k) for k in range(s.m)]
        assert_close(s.G, np.transpose(powers @ s.f), s.size)
        expected = [norm(s.S - s.G, 2), norm(s.Y - s.J @ s.G, 2)]
        assert_allclose(s.distances, expected, rtol=1e-6, atol=1e-14 * s.size)
        bound = GAMMA * s.m**2.5 * s.size**2
        assert_allclose(s.distance_bounds, [bound, 2 * bound])
        assert np.less_equal(s.distances, s.distance_bounds).all()


@pytest.mark.parametrize("which", [0, 1], ids=["S", "Y"])
def test_secant_matrices_tend_to_the_krylov_matrices_quadratically(which):
    assert_order(lambda s: s.distances[which], 2)


def test_aap_is_newton_gmres_on_affine_maps():
    for seed in range(6):
        s = Step(seed, 1.0, gamma=0.0)
        assert_allclose([s.error, *s.distances], 0, atol=1e-12)
        assert_close(s.multisecant.direction, s.newton.direction, s.size)
        assert s.theta == pytest.approx(s.newton.gain)


def test_newton_gmres_is_gmres_on_the_jacobian(steps):
    for s in steps:
        p, r, gain = s.newton
        assert_close(p, scipy_gmres(s.J, s.f, s.m), s.size)
        assert_close(p, newton_operator(s)[0] @ s.f, s.size)
        assert_close(r, s.J @ p - s.f, s.size)
        assert gain == pytest.approx(norm(r) / s.size)


@pytest.mark.parametrize("beta", DAMPINGS)
def test_approximate_inverse_tends_to_the_newton_gmres_operator(beta):
    def distance(s):
        update, projector = newton_operator(s)
        return norm(s.H - update + beta * (IDENTITY - projector), 2)

    assert_order(distance, 1, beta)


def test_direction_tends_to_the_newton_gmres_direction():
    gap = lambda s: norm(s.multisecant.direction - s.newton.direction) / s.size
    assert_order(gap, 1)


def test_contraction_has_an_invertible_jacobian(steps):
    for s in steps:
        assert norm(inv(s.J), 2) <= 1 / (1 - KAPPA)


def test_gain_tends_to_the_newton_gmres_gain():
    assert_order(lambda s: abs(s.theta - s.newton.gain), 1)


def test_gains_differ_in_proportion_to_the_multisecant_error():
    assert_order(lambda s: abs(s.theta - s.newton.gain) / s.error, 0)


@pytest.mark.parametrize("sign", [-1, 1], ids=["negative", "positive"])
def test_gain_is_bounded_for_a_definite_jacobian(sign):
    rng = np.random.default_rng(0)
    eigenvalues = 0.5 + 0.4 * np.cos(np.pi * np.arange(M + 1) / M)  # 0.9 to 0.1
    shift = lambda x, f: x + sign * eigenvalues * x + f
    gain = lambda f: analysis.newton_gmres(shift, jnp.zeros(M + 1), M, (f,)).gain
    gains = jax.jit(jax.vmap(gain))(rng.normal(size=(2000, M + 1)))
    bound = analysis.gain_bound(9.0, M)
    # At the extrema of the Chebyshev polynomial the bound is all but attained.
    assert 0.97 * bound < gains.max() <= bound


# Section 5


def test_direction_is_bounded_by_every_invertible_multisecant_matrix(steps):
    for s in steps:
        least = norm(s.S @ pinv(s.Y), 2)
        length = np.sqrt(1 - s.theta**2) * least * s.size
        assert norm(s.multisecant.direction) <= length * SLACK
        for B in s.multisecant_matrices():
            assert least <= norm(inv(B), 2) * SLACK


def test_next_residual_is_bounded(steps):
    for s in steps:
        reach = np.sqrt(1 - s.theta**2) * norm(s.S @ pinv(s.Y), 2)
        c_e = GAMMA * s.m**1.5 * cond(s.S)
        linear = s.damped_kappa * s.theta * s.size
        quadratic = reach * (GAMMA / 2 * reach + c_e) * s.size**2
        assert s.residual_bound == pytest.approx(linear + quadratic, rel=1e-9, abs=0)
        assert norm(s.f_next) <= s.residual_bound


@pytest.mark.parametrize("beta", [-0.5, 3.0])
def test_bounds_extend_to_any_damping(beta):
    for seed in range(6):
        s = Step(seed, 1e-4, beta)
        assert norm(s.f_next) <= s.residual_bound
        assert s.eta <= s.eta_bound


def test_jacobian_can_replace_the_multisecant_matrix_near_the_solution(steps):
    assert_order(lambda s: norm(inv(s.multisecant_matrices()[1]) - inv(s.J), 2), 1)
    for s in (s for s in steps if s.size < 1e-2):
        reach = np.sqrt(1 - s.theta**2) * norm(inv(s.J), 2)
        higher = reach * (GAMMA / 2 * reach * s.size + s.error_bound) * s.size
        assert norm(s.f_next) <= s.damped_kappa * s.theta * s.size + higher


def test_higher_order_term_is_the_defect_of_the_mix():
    def defect(s):
        assert_close(s.x_next, s.alpha @ s.iterates, s.size)
        return norm(s.f_next - s.alpha @ s.residuals)

    assert_order(defect, 2, beta=0.0)


def test_defect_is_not_positive_for_convex_residuals_and_weights():
    # 1 - cos is convex on (-pi/2, pi/2), and an alternating map gives such weights.
    x = np.linspace(0.2, 1.0, D)
    found = jax.device_get(measure(x, -0.7 * IDENTITY, 0.0, GAMMA, 1))
    assert (found["alpha"] > 0).all()
    assert (found["f_next"] < found["alpha"] @ found["residuals"]).all()


def test_residual_brackets_the_error(steps):
    for s in steps:
        assert s.size / (1 + KAPPA) <= norm(s.x) <= s.size / (1 - KAPPA)


def run(seed, beta, symmetric, num_steps):
    rng = np.random.default_rng(seed)
    matrix = random_matrix(rng, symmetric)
    x0, method = 1e-3 * rng.normal(size=D), jaxaap.AAP(M, damping=beta)
    trace = jaxaap.iterate(g, x0, (matrix,), method, num_steps=num_steps)
    norms = np.asarray(trace.residual_norm)
    return matrix, norms[1:] / norms[:-1], np.asarray(trace.gain[:-1])


@pytest.mark.parametrize("beta", [0.4, 1.0])
def test_convergence_is_locally_q_linear(beta):
    for seed in range(6):
        _, factors, gains = run(seed, beta, seed % 2, num_steps=12)
        rho = 1.01 * (1 - beta + beta * KAPPA) * gains.max()
        assert factors.max() <= rho < 1


@pytest.mark.parametrize("beta", [0.4, 1.0])
def test_asymptotic_q_factor_is_bounded_for_a_definite_jacobian(beta):
    for seed in range(6):
        matrix, factors, _ = run(seed, beta, True, num_steps=12)
        c = cond(matrix - IDENTITY)
        bound = analysis.q_factor_bound(c, M, contraction=KAPPA, damping=beta)
        chebyshev = 2 * ((c**0.5 - 1) / (c**0.5 + 1)) ** M
        assert bound == pytest.approx((1 - beta + beta * KAPPA) * chebyshev)
        assert factors[6:].max() <= bound < 1


def test_asymptotic_q_factor_is_bounded_by_worst_case_gmres():
    matrix, factors, _ = run(0, 1.0, False, num_steps=12)
    powers = [np.linalg.matrix_power(matrix - IDENTITY, k + 1) for k in range(M)]

    def gain(v):
        krylov = np.transpose(powers @ v)
        return norm(v - krylov @ pinv(krylov) @ v) / norm(v)

    # A local search underestimates the worst case, which only makes the test harder.
    worst = max(-minimize(lambda v: -gain(v), start).fun for start in IDENTITY[:3])
    assert factors[6:].max() <= KAPPA * worst < 1


def test_forcing_term_is_bounded(steps):
    for s in steps:
        assert s.eta == pytest.approx(norm(s.J @ (s.x - s.x_next) - s.f) / s.size)
        reach = np.sqrt(1 - s.theta**2) * norm(s.S @ pinv(s.Y), 2)
        assert s.eta_bound == pytest.approx(s.damped_kappa * s.theta + reach * s.error)
        assert s.eta <= s.eta_bound


def test_forcing_term_bound_tends_to_the_damped_gain():
    assert_order(lambda s: s.eta_bound - s.damped_kappa * s.theta, 1)


# Appendix


def test_vandermonde_bound_holds_for_a_symmetric_jacobian():
    for seed in range(20):
        s = Step(seed, 1.0, symmetric=True)
        eigenvalues, eigenvectors = np.linalg.eigh(IDENTITY + s.J)
        least_share = abs(s.f @ eigenvectors).min() / s.size
        least_value = norm(np.vander(eigenvalues, M), -2)
        assert s.vandermonde_bound == pytest.approx(M**0.5 / least_share / least_value)
        assert cond(s.G) <= s.vandermonde_bound


def test_vandermonde_bound_is_nan_without_symmetry():
    assert np.isnan(Step(0, 1.0, symmetric=False).vandermonde_bound)
