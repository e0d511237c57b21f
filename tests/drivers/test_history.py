"""The record of how a solve converged."""

import pickle
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import methods
from jax import export
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxaap

RATES = np.linspace(0.1, 0.9, 30)


def geometric(rate, history):
    g = lambda x: rate * x + 1
    return jaxaap.solve(g, 0.0, (), jaxaap.Picard(), rtol=0, atol=1e-6, history=history)


@pytest.mark.parametrize("length", [1, 2, 16, 200])
def test_plain_iteration_has_its_geometric_series_from_first_to_last(length):
    batch = jax.jit(jax.vmap(partial(geometric, history=length)))(np.array([0.5, 0.9]))
    for rate, total, norms, counts in zip(
        (0.5, 0.9), batch.num_evals, *map(np.asarray, batch.history), strict=True
    ):
        filled = min(length, int(total))
        assert_allclose(norms[:filled], rate ** (counts[:filled] - 1.0), rtol=1e-6)
        assert np.isnan(norms[filled:]).all() and not counts[filled:].any()
        assert counts[filled - 1] == total and (counts[0] == 1 or length == 1)
        gaps = np.diff(counts[:filled])
        assert ((gaps > 0) & (gaps <= 3 * total / filled)).all()


def assert_spans_the_solve(solution, first):
    norms, counts = (u[solution.history.num_evals > 0] for u in solution.history)
    assert solution.success and len(counts) > 2 and (np.diff(counts) > 0).all()
    assert counts[-1] == solution.num_evals
    assert_allclose(norms[-1], solution.residual_norm, atol=1e-13)
    if first:
        assert_allclose((counts[0], norms[0]), (1, first))


@methods("default", "aap")
@pytest.mark.slow
def test_a_history_spans_the_solve_and_changes_nothing(method):
    def total(b, history):
        g = lambda x: RATES * x + b
        solution = jaxaap.solve(g, 0 * RATES, (), method, history=history)
        return solution.value.sum(), solution

    slope, solution = jax.jit(jax.grad(partial(total, history=9), has_aux=True))(1.0)
    assert_allclose(slope, (1 / (1 - RATES)).sum())
    assert_spans_the_solve(solution, isinstance(method, jaxaap.Auto) and 30**0.5)
    plain = total(1.0, None)[1]
    assert plain.history is None and len(jax.tree.leaves(plain)) == 5
    assert plain.num_evals == solution.num_evals


@pytest.mark.parametrize(
    "options", [{}, {"bracket": (1, 9)}], ids=["Newton", "bracket"]
)
@pytest.mark.slow
def test_a_search_for_a_root_has_one_too(options):
    solution = jaxaap.find_root(lambda x: x**3 - 8, 1.0, history=30, **options)
    assert_spans_the_solve(solution, 7)


def test_it_is_exported_pickled_and_drawn():
    program = export.export(jax.jit(partial(geometric, history=30)))(0.5)
    assert "callback" not in program.mlir_module()
    solution = pickle.loads(
        pickle.dumps(export.deserialize(program.serialize()).call(0.5))
    )
    assert isinstance(solution, jaxaap.Solution)
    (line,) = jaxaap.plot.convergence(solution, ax=Figure().subplots()).lines
    assert_array_equal(line.get_xdata(), np.arange(1, 22))
    assert_allclose(line.get_ydata(), 0.5 ** np.arange(21))


@pytest.mark.parametrize("bad", [0, True, 2.5])
def test_a_bad_length_is_refused(bad):
    with pytest.raises((TypeError, ValueError), match="history must be"):
        jaxaap.solve(jnp.cos, 0.0, history=bad)


def test_public_modules_need_no_import_of_their_own():
    names = ["analysis", "compat", "deq", "plot", "problems", "sparse"]
    names.append("interop.optimistix")
    script = "import jaxaap; " + "; ".join(f"jaxaap.{name}" for name in names)
    subprocess.run([sys.executable, "-c", script], check=True)
