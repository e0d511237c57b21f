"""The manual's Hartree-Fock example, run as it is printed there."""

import pytest
from project.test_docs import script_of
from sources import ROOT


@pytest.fixture(scope="module")
def page():
    names = {}
    exec(script_of(ROOT / "docs/own-loops.md"), names)
    return names


def test_the_energy_is_pyscfs_own(page):
    expected = page["molecule"].RHF().run(conv_tol=1e-12, chkfile=None)
    assert expected.converged
    for name, (_, energy) in page["results"].items():
        assert energy == pytest.approx(expected.e_tot, abs=1e-8), name


def test_the_default_halves_plain_mixing_and_nears_diis(page):
    cycles = {name: result[0] for name, result in page["results"].items()}
    assert cycles["default"] <= 0.6 * min(cycles["plain"], cycles["damped"])
    assert cycles["default"] <= 1.5 * page["diis_cycles"]
