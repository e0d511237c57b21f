"""The analysis on awkward input. tests/test_theorems.py checks its mathematics."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import cond, norm
from numpy.testing import assert_allclose

import jaxaap
from jaxaap import analysis

RNG = np.random.default_rng(0)
MATRIX, OFFSET = RNG.normal(size=(6, 6)) / 6, RNG.normal(size=6)


def layer(x, scale=1.0):
    return scale * jnp.tanh(MATRIX @ (x / scale) + OFFSET)


def affine(x, matrix):
    return matrix @ x + 1


def survey(g, x, args=(), m=3):
    sweep = jaxaap.picard_sweep(g, x, m, args)
    return {
        "multisecant": analysis.multisecant_gmres(sweep),
        "newton": analysis.newton_gmres(g, x, m, args),
        "error": analysis.multisecant_error(g, sweep, args),
        "forcing": analysis.forcing_term(g, sweep, args),
        "bound": analysis.residual_bound(sweep, contraction=1.0, curvature=0.0),
    }


@pytest.mark.slow
def test_results_do_not_depend_on_the_pytree():
    def pack(v):
        return {"a": v[0], "b": None, "c": v[1:5].reshape(2, 2), "d": [v[5:], v[:0]]}

    def unpack(tree):
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])

    g = lambda x, activation: pack(activation(unpack(x)))
    on_tree = jax.jit(lambda x: survey(g, x, (layer,)))(pack(np.zeros(6)))
    on_vector = jax.jit(lambda x: survey(layer, x))(np.zeros(6))
    assert on_tree["newton"].direction["c"].shape == (2, 2)
    assert_allclose(unpack(on_tree), unpack(on_vector), rtol=1e-9)


def test_results_do_not_depend_on_the_scale():
    def scale_free(scale):
        found = survey(layer, jnp.zeros(6), (scale,))
        gains = [found["multisecant"].gain, found["newton"].gain]
        return [*gains, found["error"], found["forcing"], found["bound"] / scale]

    results = np.array(jax.jit(jax.vmap(scale_free))(np.array([1.0, 1e-170, 1e170])))
    assert_allclose(results, results[:, [0, 0, 0]], rtol=1e-9)


def test_complex_map_need_not_be_holomorphic():
    g = lambda z: jnp.array([0.5j, 0.2, -0.7]) * z.conj() + 1j
    z = jnp.zeros(3, complex)
    found = jax.jit(lambda z: survey(g, z, m=2))(z)
    p, r, gain = found["newton"]
    assert_allclose(z - p - r, jaxaap.aap_step(g, z, 2)[0])
    assert_allclose(found["multisecant"].gain, gain)
    assert found["error"] < 1e-14


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_narrow_dtypes_are_kept(dtype):
    found = jax.eval_shape(lambda x: survey(jnp.cos, x), jnp.zeros(4, dtype))
    assert found["newton"].direction.dtype == dtype
    assert found["newton"].gain.dtype == found["error"].dtype == jnp.float32


def test_degenerate_sweeps_give_exact_answers():
    run = jax.jit(lambda x, matrix: survey(affine, x, (matrix,), m=4))
    for x, slope in [(0.0, 0.5), (0.0, 0.0), (2.0, 0.5)]:  # The last is solved already.
        found = run(np.full(2, x), slope * np.eye(2))
        for name in ("multisecant", "newton"):
            assert_allclose(x - found[name].direction, 1 / (1 - slope))
            assert found[name].gain < 1e-14
        assert_allclose(
            [found[k] for k in ("error", "forcing", "bound")], 0, atol=1e-14
        )

    found = run(np.zeros(2), np.eye(2))  # x + 1 has no fixed point.
    assert found["multisecant"].gain == found["newton"].gain == 1


def test_condition_numbers_are_numpys_or_infinite():
    sweep = jaxaap.picard_sweep(layer, np.zeros(6), 3)
    s, y = analysis.secant_matrices(sweep)
    assert_allclose(analysis.secant_conditions(sweep), [cond(s), cond(y)])
    too_long = jaxaap.picard_sweep(jnp.cos, 1.0, 2)
    assert np.isinf(analysis.secant_conditions(too_long)).all()


def test_no_square_matrix_is_formed():
    def everything(x):
        return survey(jnp.cos, x), analysis.diagnose(jnp.cos, x, sizes=[2])

    assert "1234,1234" not in str(jax.make_jaxpr(everything)(jnp.zeros(1234)))


spectrum_of = jax.jit(
    lambda matrix: analysis.spectrum(affine, jnp.zeros(len(matrix)), (matrix,))
)


@pytest.mark.parametrize(
    "matrix, is_definite",
    [
        (MATRIX, False),
        (MATRIX @ MATRIX.T, True),
        (np.diag([2.0, 2, 2, 3, 3, 3]), True),
        (np.diag([0.0, 0, 0, 3, 3, 3]), False),
        (np.zeros((6, 6)), True),
    ],
)
def test_spectrum_is_exact_with_enough_probes(matrix, is_definite):
    found = spectrum_of(matrix)
    assert_allclose(found.contraction, norm(matrix, 2))
    assert_allclose(found.condition, cond(matrix - np.eye(6)))
    moduli = np.sort(abs(np.linalg.eigvals(matrix)))[::-1]
    assert_allclose(abs(found.eigenvalues), moduli, atol=1e-12)
    assert found.is_definite == is_definite


def test_spectrum_is_close_from_below_with_few_probes():
    found = spectrum_of(np.diag(np.linspace(0, 0.98, 500)))
    assert 0.979 < found.contraction <= 0.98
    assert 48 < found.condition <= 50


def flexible(x, matrix, offset, bend):
    return matrix @ x + offset + bend * x**2


diagnose = jax.jit(lambda x, args: analysis.diagnose(flexible, x, args, sizes=(1, 6)))
RAMP = np.linspace(0, 1, 12)


@pytest.mark.parametrize(
    "finding, matrix, x, offset, bend",
    [
        ("does best here", np.diag(0.5 * RAMP), 0, 1, 0),
        ("not finite", np.eye(12), np.nan, 1, 0),
        ("fixed point up to rounding", np.eye(12) / 2, 2, 1, 0),
        ("x + 0.25 * (g(x) - x)", np.diag(-3 * RAMP), 0, 1, 0),
        ("no damping cures", np.diag(3 * RAMP), 0, 1, 0),
        ("stretches some directions", 1.2 * np.eye(12, k=1), 0, 1, 0),
        ("nearly singular", np.diag(RAMP), 0, 1, 0),
        ("ill-conditioned", np.diag(0.999 * RAMP), 0, 1, 0),
        ("dependent up to rounding", np.diag(1 - 1e-3 * (RAMP + 0.01)), 1, 0, 0),
        ("too nonlinear", np.diag(0.5 * RAMP), 0, 1, -0.5),
        ("raises the residual", np.diag(0.99 + 0 * RAMP), 0, 1, -1e-2),
        ("leaves the domain", np.diag(RAMP), 0, 1, 1e30),
    ],
)
def test_diagnosis_names_the_cause(finding, matrix, x, offset, bend):
    diagnosis = diagnose(np.full(12, float(x)), (matrix, float(offset), float(bend)))
    assert any(finding in advice for advice in diagnosis.advice), str(diagnosis)


@pytest.mark.parametrize(
    "block, repels",
    [
        ([[1.5, 0], [0, 0]], True),
        ([[1.0001, 0], [0, -3]], True),  # It is not the largest in modulus.
        ([[1.1, -2], [2, 1.1]], True),
        ([[0.9, -2], [2, 0.9]], False),  # Damping makes these two converge.
        ([[-3, 0], [0, 0]], False),
        ([[1, 0], [0, 0]], False),  # A line of fixed points.
    ],
)
@pytest.mark.parametrize("x", [0.0, 0.1], ids=["at the fixed point", "near it"])
def test_a_point_repels_if_a_real_part_is_above_one(block, repels, x):
    matrix = np.diag(RAMP / 2)
    matrix[:2, :2] = block
    first, *_ = diagnose(np.full(12, x), (matrix, 0.0, 0.0)).advice
    assert ("x repels" in first) == ("Auto(stable=True)" in first) == repels


def test_report_of_an_easy_map_is_exact_and_raises_no_alarm():
    matrix = np.diag(0.5 * RAMP)
    diagnosis = diagnose(np.zeros(12), (matrix, 1.0, 0.0))
    slopes = 1 - 0.5 * RAMP
    left = 1 - slopes * slopes.sum() / (slopes @ slopes)  # by GMRES(1)
    assert_allclose(diagnosis.gain[0], norm(left) / 12**0.5)
    assert_allclose(diagnosis.newton_gain, diagnosis.gain, rtol=1e-5)
    assert_allclose(diagnosis.reduction[0], norm(matrix @ left) / 12**0.5)
    assert len(diagnosis.advice) == 1
    assert "contraction factor  0.5\n" in str(diagnosis)


def test_each_row_of_a_diagnosis_is_that_of_its_own_sweep():
    x, args = np.zeros(12), (np.diag(1.8 * RAMP - 0.9), 1.0, -0.02)
    diagnosis = diagnose(x, args)
    residual = lambda x: flexible(x, *args) - x
    for row, m in enumerate(diagnosis.sizes.tolist()):
        points = [x]
        for _ in range(m):
            points.append(flexible(points[-1], *args))
        f = np.transpose([residual(point) for point in points])
        s, y = f[:, :-1], np.diff(f)
        z = np.linalg.lstsq(y, f[:, 0])[0]
        expected = {
            "gain": norm(f[:, 0] - y @ z) / norm(f[:, 0]),
            "reduction": norm(residual(x + f[:, 0] - (s + y) @ z)) / norm(f[:, 0]),
            "secant_condition": cond(s),
        }
        krylov = np.vander(np.diag(args[0]) - 1, m + 1)[:, :-1]
        expected["newton_gain"] = (np.linalg.lstsq(krylov, f[:, 0])[1][0] / 12) ** 0.5
        for field, value in expected.items():
            assert_allclose(getattr(diagnosis, field)[row], value, err_msg=field)


def test_diagnose_takes_python_scalars_and_untraceable_arguments():
    g = lambda x, function, name: {"cos": function}[name](x)
    diagnosis = analysis.diagnose(g, 1, (jnp.cos, "cos"), sizes=[1])
    assert_allclose(diagnosis.spectrum.contraction, np.sin(1))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: analysis.newton_gmres(jnp.cos, 1.0, 0), "m must be"),
        (lambda: analysis.krylov_matrix(jnp.cos, 1.0, 1.5), "m must be"),
        (lambda: analysis.spectrum(jnp.cos, 1.0, num_probes=0), "num_probes must be"),
        (lambda: analysis.spectrum(jnp.add, 1.0, 2.0), "args must be a tuple"),
        (lambda: analysis.spectrum(jnp.sum, jnp.ones(2)), "has the shape"),
        (lambda: analysis.diagnose(jnp.cos, 1.0, sizes=[]), "at least one"),
        (lambda: analysis.diagnose(jnp.cos, 1.0, sizes=[0]), "each of sizes"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
