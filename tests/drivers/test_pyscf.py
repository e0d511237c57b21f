"""The manual's Hartree-Fock example, run as it is printed there."""

import re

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


WATER = 'atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"'
OTHERS = {
    "stretched": 'atom="O 0 0 0; H 0 1.514 1.174; H 0 -1.514 1.174"',
    "CO": 'atom="C 0 0 0; O 0 0 1.128"',
    "triplet O2": 'atom="O 0 0 0; O 0 0 1.208", spin=2',
}


@pytest.mark.parametrize("molecule", [WATER, *OTHERS.values()], ids=["water", *OTHERS])
def test_on_the_commutator_anderson_takes_the_cycles_of_diis(molecule):
    script, names = script_of(ROOT / "docs/own-loops.md"), {}
    # Plain iteration does not converge for all, so the comparison is left out.
    script, count = re.subn(r"(?s)results = \{.*?\n\}", "results = {}", script)
    assert count == 1 and WATER in script
    exec(script.replace(WATER, molecule).split("import tempfile")[0], names)
    cycles, energy = names["results"]["commutator"]
    assert cycles == names["diis_cycles"]
    assert energy == pytest.approx(names["scf"].e_tot, abs=1e-9)
