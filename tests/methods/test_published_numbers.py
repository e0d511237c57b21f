"""Published numbers: the paper's for w8a (github.com/xue1993/AAP), and others'."""

import functools
import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxaap
from jaxaap import analysis, problems

SERIES = [
    ("AAP", 1),
    ("AAP", 3),
    ("NewtonGMRES", 3),
    ("Anderson", 5),
    ("RestartedAnderson", 5),
    ("Picard", 5),
]


@pytest.fixture(scope="module")
def references(data_folder):
    series = json.loads((data_folder / "w8a_reference.json").read_text())
    return {(each["method"], each["m"]): each for each in series}


@pytest.fixture(scope="module")
def data(data_folder):
    return problems.load_dataset("w8a", data_folder)


@pytest.fixture(scope="module")
def w8a(data):
    return functools.cache(lambda mu: problems.logistic_regression(*data, mu))


def test_no_series_is_left_out(references):
    assert set(references) == set(SERIES)


@pytest.mark.parametrize("name, m", SERIES)
@pytest.mark.slow
def test_residuals_and_gains_are_the_authors(references, w8a, name, m):
    expected = references[name, m]
    method = jaxaap.Picard() if name == "Picard" else getattr(jaxaap, name)(m)
    stride = 1 if name in ("AAP", "NewtonGMRES") else m + 1
    num_steps = stride * len(expected["residual_norm"])
    trace = jaxaap.iterate(*w8a(expected["mu"]), method, num_steps=num_steps)
    for field in {"residual_norm", "gain"} & set(expected):
        actual = getattr(trace, field)[::stride]
        assert_allclose(actual, expected[field], rtol=expected["rtol"], err_msg=field)


@pytest.mark.parametrize("m", [1, 3])
@pytest.mark.slow
def test_newton_gmres_gain_and_its_bound_are_the_authors(references, data, w8a, m):
    expected = references["AAP", m]
    g, x, args = w8a(expected["mu"])

    @jax.jit
    def step(x, args):
        gain = analysis.newton_gmres(g, x, m, args).gain
        return jaxaap.aap_step(g, x, m, args)[0], gain

    gains, bounds = [], []
    for _ in expected["gain"]:
        condition = hessian_condition(data[0], expected["mu"], x)
        bounds.append(analysis.gain_bound(condition, m))
        x, gain = step(x, args)
        gains.append(gain)
    assert_allclose(gains, expected["newton_gmres_gain"], rtol=expected["rtol"])
    assert_allclose(bounds, expected["newton_gmres_gain_bound"], rtol=expected["rtol"])


def hessian_condition(features, mu, x):
    weights = 1 / (2 + 2 * np.cosh(features @ np.asarray(x)))
    hessian = (features.T * weights) @ features / len(weights)
    eigenvalues = np.linalg.eigvalsh(hessian.toarray()) + mu
    return eigenvalues[-1] / eigenvalues[0]


@functools.partial(jax.jit, static_argnames="g")
def estimate_condition(g, x, args):
    return analysis.spectrum(g, x, args).condition


@pytest.mark.parametrize("mu, expected", [(1e-4, 112.13), (1e-2, 4.26)])
@pytest.mark.slow
def test_condition_number_at_the_solution_is_the_papers(w8a, mu, expected):
    g, x0, args = w8a(mu)
    solution = jaxaap.solve(g, x0, args, rtol=0.0, atol=1e-10)
    assert solution.success
    assert estimate_condition(g, solution.value, args) == pytest.approx(
        expected, rel=1e-3
    )


@pytest.mark.parametrize("m, count", [*enumerate([11, 10, 10, 11, 12, 12], start=1)])
@pytest.mark.slow
def test_anderson_takes_toth_and_kelleys_evaluations_on_the_h_equation(m, count):
    g, x0, args = problems.h_equation(512, 0.99)
    atol = 1e-8 * np.linalg.norm(g(x0, *args) - x0) + 1e-8
    solution = jaxaap.solve(g, x0, args, jaxaap.Anderson(m), rtol=0.0, atol=atol)
    assert (solution.success, solution.num_evals) == (True, count)
