import sys
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal

import jaxaap
from jaxaap import plot, problems


@pytest.fixture(scope="module")
def trace():
    return jaxaap.iterate(*problems.bratu(4), jaxaap.AAP(2), num_steps=4)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize(
    "per_step, cost", [(False, [0, 3, 6, 9]), (True, [0, 1, 2, 3])]
)
def test_residual_stands_at_the_cost_of_its_point(trace, ax, per_step, cost):
    (line,) = plot.convergence(trace, per_step=per_step, ax=ax).lines
    assert_array_equal(line.get_data(), [cost, trace.residual_norm])
    assert ax.get_yscale() == "log"
    assert ax.get_legend() is None


def test_gain_is_drawn_with_its_references(trace, ax):
    plot.gain({"AAP": trace}, references={"bound": 0.5, "other": [4, 3, 2, 1]}, ax=ax)
    drawn = [line.get_ydata() for line in ax.lines]
    assert_array_equal(drawn, [trace.gain, [0.5] * 4, [4, 3, 2, 1]])
    assert [t.get_text() for t in ax.get_legend().texts] == ["AAP", "bound", "other"]


def test_batch_is_drawn_as_quartiles_with_diverged_members_last(ax):
    values = np.outer([4, np.nan, 1, 3, 2], [1, 1])
    batch = SimpleNamespace(residual_norm=values, gain=values, num_evals=[[1, 2]] * 5)
    plot.convergence(batch, ax=ax)
    assert_array_equal(ax.lines[0].get_ydata(), [3, 3])
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {2, 4}


def test_anything_but_a_trace_is_refused(ax):
    with pytest.raises(TypeError, match=r"jaxaap\.iterate"):
        plot.convergence({"AAP": [1.0, 0.1]}, ax=ax)


def test_missing_matplotlib_names_the_extra(trace, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ModuleNotFoundError, match=r"\[plot\]"):
        plot.gain(trace)
