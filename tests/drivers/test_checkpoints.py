"""States saved in mid-sweep go on as if nothing had happened, in any later release."""

from pathlib import Path

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from fixtures.stored_states import (
    AUTO,
    JOINED,
    METHODS,
    NAMES,
    RATES,
    SAVED_AT,
    advance,
    begin,
    residual,
)
from numpy.testing import assert_allclose, assert_array_equal

import jaxaap

FIXTURES = Path(__file__).parents[1] / "fixtures"
KINDS = ["default", "anderson", "optimizer", "auto", "auto optimizer"]


def restore(folder, template=None):
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(folder, template)


@pytest.fixture(scope="module")
def fresh():
    return {name: begin(name) for name in [*NAMES, *JOINED]}


@pytest.fixture(scope="module")
def halfway(fresh):
    return {name: advance(name, fresh[name], SAVED_AT) for name in {*NAMES, *KINDS}}


@pytest.fixture(scope="module")
def folder(halfway, tmp_path_factory):
    folder = tmp_path_factory.mktemp("orbax") / "runs"
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder, {name: halfway[name] for name in KINDS})
    return folder


@pytest.fixture(scope="module")
def released(fresh):
    templates = lambda names: jax.device_get({name: fresh[name] for name in names})
    first = restore(FIXTURES / "format_1", templates(NAMES))
    return first | restore(FIXTURES / "format_2", templates(JOINED))


def error_of(run):
    return max(np.abs(x - 1 / (1 - RATES)).max() for x in jax.tree.leaves(run["x"]))


def assert_goes_on_bit_for_bit(name, restored, original):
    actual, expected = advance(name, restored, 6), advance(name, original, 6)
    assert error_of(actual) != error_of(restored)
    jax.tree.map(assert_array_equal, actual, expected)


@pytest.mark.slow
def test_a_restored_run_goes_on_bit_for_bit(folder, fresh, halfway):
    restored = restore(folder, {name: fresh[name] for name in KINDS})
    for name in KINDS:
        assert_goes_on_bit_for_bit(name, restored[name], halfway[name])


@pytest.mark.slow
@pytest.mark.versioned
def test_a_mixer_is_restored_without_a_template(folder, halfway):
    restored = restore(folder)
    for name in ("default", "auto"):
        assert_goes_on_bit_for_bit(name, restored[name], halfway[name])


def test_states_hold_nothing_but_arrays(halfway):
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(halfway))


@pytest.mark.parametrize("name", [name for name in METHODS if name != "default"])
def test_a_released_state_goes_on_as_an_unbroken_run(name, released, halfway):
    actual, expected = advance(name, released[name], 6), advance(name, halfway[name], 6)
    assert_allclose(actual["x"], expected["x"], rtol=1e-6)


@pytest.mark.parametrize("name", ["default", "optimizer"])
def test_the_first_default_keeps_its_history(name, released):
    run = released[name]
    forgetful = begin(name, run["x"])
    assert jax.tree.map(np.shape, run) == jax.tree.map(np.shape, forgetful)
    left = lambda run: np.linalg.norm(residual(advance(name, run, 5)["x"]))
    # The map is affine in eight unknowns, and only the whole history spans them.
    assert left(run) < 0.1 * left(forgetful)


def test_a_released_state_on_an_error_goes_on_as_an_unbroken_run(released, fresh):
    name = "anderson on error"
    actual = advance(name, released[name], 6)
    expected = advance(name, fresh[name], SAVED_AT + 6)
    assert_allclose(actual["x"]["b"], expected["x"]["b"], rtol=1e-6)


@pytest.fixture(
    scope="module",
    params=["format_2", "format_2_revision_2", "format_2_revision_2_full"],
)
def released_auto(request, fresh, released):
    if request.param == "format_2":
        return released
    templates = jax.device_get({name: fresh[name] for name in AUTO})
    return restore(FIXTURES / request.param, templates)


@pytest.mark.parametrize("name", AUTO)
def test_a_released_auto_goes_on_to_the_solution(name, released_auto, fresh):
    run = released_auto[name]
    assert jax.tree.map(np.shape, run) == jax.tree.map(np.shape, fresh[name])
    # Plain iteration gains a factor of 20 in as many steps.
    assert error_of(advance(name, run, 60)) < 1e-6


def test_a_state_made_with_none_names_the_method_that_opens_it(released):
    x, state = released["default"]["x"], released["default"]["state"]
    with pytest.raises(ValueError, match="Pass method=") as error:
        jaxaap.mixer_update(None, x, x + residual(x), state)
    method = eval(str(error.value).split("method=")[1].split()[0])
    assert method == METHODS["default"]


def from_another_revision(run):
    """Fill all that a revision may lay out as it likes with nonsense."""
    run = jax.tree.map(np.array, run)
    [arrays] = run["state"]["format_2"].values()
    arrays["counts"][0] += 1
    arrays["counts"][2:], arrays["numbers"][2:] = 77, np.nan
    arrays["residuals-0"][:], arrays["images-0"][:] = 1e3, -1e3
    return run


def test_auto_trusts_no_pair_of_another_revision(halfway):
    run, other = (from_another_revision(halfway["auto"]) for _ in range(2))
    [arrays] = other["state"]["format_2"].values()
    arrays["residuals-0"][:], arrays["images-0"][:] = 0, 5
    run, other = advance("auto", run, 60), advance("auto", other, 60)
    jax.tree.map(assert_array_equal, run["x"], other["x"])
    assert error_of(run) < 1e-6


@pytest.mark.parametrize("name", ["auto", "thorough", "auto on error"])
def test_a_released_auto_goes_on_with_its_pairs(name, released_auto):
    run, forgetful = released_auto[name], begin(name, released_auto[name]["x"])
    errors = [error_of(advance(name, one, 5)) for one in (run, forgetful)]
    assert errors[0] < max(errors[1] / 3, 1e-12)  # The longest runs had converged.


def test_auto_takes_back_a_bad_step_of_another_revision(halfway):
    run = from_another_revision(halfway["auto"])
    run["x"]["a"] += 1e6
    assert error_of(advance("auto", run, 1)) < 20
