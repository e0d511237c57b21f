"""What earlier releases pickled opens whole. The files are never written again."""

import pickle
import re
import subprocess
import sys

import jax
import numpy as np
import optax
import pytest
from fixtures.pickles import objects
from numpy.testing import assert_allclose, assert_array_equal
from sources import ROOT

import jaxaap
from jaxaap.interop.optimistix import FixedPointSolver, RootFinder


@pytest.mark.parametrize("version, count", [(1, 14), (2, 16), (3, 16)])
def test_a_pickle_of_a_release_gives_the_same_objects(version, count):
    path = ROOT / f"tests/fixtures/classes_{version}.pickle"
    loaded = pickle.loads(path.read_bytes())
    assert len(loaded) == count
    for old, new in zip(loaded, objects(), strict=False):
        assert type(old) is type(new)
        jax.tree.map(assert_array_equal, old, new)

    adjoint = next(one for one in loaded if isinstance(one, jaxaap.Implicit))
    options = {"method": adjoint.method, "adjoint": adjoint}
    value = lambda b: jaxaap.solve(lambda x: x / 2 + b, 0.0, **options).value
    assert_allclose(jax.grad(value)(1.0), 2, rtol=1e-2)


def test_a_pickled_optimizer_state_goes_on():
    with jax.enable_x64(False):
        x, state = pickle.loads(
            (ROOT / "tests/fixtures/optimizer_3.pickle").read_bytes()
        )
        optimizer = jaxaap.accelerate(optax.sgd(0.5), jaxaap.Auto())
        for _ in range(9):
            gradient = np.float32([1, 0.5, 0.1]) * (x - 1)
            update, state = optimizer.update(gradient, state, x)
            x = x + update
    # SGD alone is still 0.5 away.
    assert_allclose(x, 1, atol=1e-3)


def test_a_new_pickle_names_only_public_modules():
    solvers = [FixedPointSolver(1e-3, 1e-6), RootFinder(1e-3, 1e-6)]
    text = pickle.dumps(objects() + solvers, protocol=0)
    modules = set(re.findall(rb"c(jaxaap\S*)\n", text))
    assert modules == {b"jaxaap", b"jaxaap.interop.optimistix"}
    jax.tree.map(assert_array_equal, pickle.loads(text)[:-2], objects())


def test_a_former_path_resolves_before_jaxaap_is_imported():
    paths = {
        "_blocks.algorithm.Sweep": "Sweep",
        "_drivers.status.Solution": "Solution",
        "analysis._report.Diagnosis": "analysis.Diagnosis",
        "analysis._gmres_step.GMRESStep": "analysis.GMRESStep",
        "interop._jaxopt.base.OptStep": "compat.OptStep",
        "interop._jaxopt.wrapper.AndersonWrapper": "compat.AndersonWrapper",
        "interop._optimistix.root_finder.RootFinder": "interop.optimistix.RootFinder",
        "problems._problem.Problem": "problems.Problem",
        "problems._bratu._relax": "problems.bratu(1).g",
    }
    lines = ["import pickle"]
    for old, new in paths.items():
        stream = "cjaxaap.{}\n{}\n.".format(*old.rsplit(".", 1)).encode()
        lines += [f"found = pickle.loads({stream})", "import jaxaap"]
        lines += [f"assert found is jaxaap.{new}"]
    subprocess.run([sys.executable, "-c", "\n".join(lines)], check=True)
