"""States saved in mid-sweep go on as if nothing had happened, in any later release."""

from pathlib import Path

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from fixtures.stored_states import METHODS, NAMES, SAVED_AT, advance, begin, residual
from numpy.testing import assert_allclose, assert_array_equal

import jaxaap
from jaxaap._methods import default

RELEASED = Path(__file__).parents[1] / "fixtures/format_1"
KINDS = ["default", "anderson", "optimizer"]


def restore(folder, template=None):
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(folder, template)


@pytest.fixture(scope="module")
def fresh():
    return {name: begin(name) for name in NAMES}


@pytest.fixture(scope="module")
def halfway(fresh):
    return {name: advance(name, fresh[name], SAVED_AT) for name in NAMES}


@pytest.fixture(scope="module")
def folder(halfway, tmp_path_factory):
    folder = tmp_path_factory.mktemp("orbax") / "runs"
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder, {name: halfway[name] for name in KINDS})
    return folder


@pytest.fixture(scope="module")
def released(fresh):
    return restore(RELEASED, jax.device_get(fresh))


def assert_goes_on_bit_for_bit(name, restored, original):
    actual, expected = advance(name, restored, 6), advance(name, original, 6)
    assert not np.array_equal(actual["x"], restored["x"])
    jax.tree.map(assert_array_equal, actual, expected)


def test_a_restored_run_goes_on_bit_for_bit(folder, fresh, halfway):
    restored = restore(folder, {name: fresh[name] for name in KINDS})
    for name in KINDS:
        assert_goes_on_bit_for_bit(name, restored[name], halfway[name])


def test_a_mixer_is_restored_without_a_template(folder, halfway):
    restored = restore(folder)
    assert_goes_on_bit_for_bit("default", restored["default"], halfway["default"])


def test_states_hold_nothing_but_arrays(halfway):
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(halfway))


@pytest.mark.parametrize("name", [name for name in METHODS if name != "default"])
def test_a_released_state_goes_on_as_an_unbroken_run(name, released, halfway):
    actual, expected = advance(name, released[name], 6), advance(name, halfway[name], 6)
    assert_allclose(actual["x"], expected["x"], rtol=1e-6)


@pytest.mark.parametrize("name", ["default", "optimizer"])
def test_a_released_default_outlives_a_new_default(name, released, monkeypatch):
    monkeypatch.setattr(default, "DEFAULT", jaxaap.Anderson(7))
    run = released[name]
    forgetful = begin(name, run["x"])
    assert jax.tree.map(np.shape, run) == jax.tree.map(np.shape, forgetful)
    left = lambda run: np.linalg.norm(residual(advance(name, run, 5)["x"]))
    # The map is affine in eight unknowns, and only the whole history spans them.
    assert left(run) < 0.1 * left(forgetful)
