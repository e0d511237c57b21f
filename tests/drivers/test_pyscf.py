"""The manual's Hartree-Fock example, run as it is printed there."""

import re

import pytest
from project.test_docs import script_of
from sources import ROOT

import jaxaap

SCRIPT = script_of(ROOT / "docs/own-loops.md").split("import tempfile")[0]
WATER = 'atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"'
OTHERS = {
    "stretched": 'atom="O 0 0 0; H 0 1.514 1.174; H 0 -1.514 1.174"',
    "CO": 'atom="C 0 0 0; O 0 0 1.128"',
    "triplet O2": 'atom="O 0 0 0; O 0 0 1.208", spin=2',
}


def run(script):
    names = {}
    exec(script, names)
    return names


@pytest.fixture(scope="module")
def water():
    return run(SCRIPT)


@pytest.mark.slow
def test_the_energy_is_pyscfs_own(water):
    expected = water["molecule"].RHF().run(conv_tol=1e-12, chkfile=None)
    assert expected.converged
    for name, (_, energy) in water["results"].items():
        assert energy == pytest.approx(expected.e_tot, abs=1e-8), name


@pytest.mark.slow
def test_auto_halves_plain_mixing_and_nears_diis(water):
    cycles = {name: result[0] for name, result in water["results"].items()}
    assert cycles["Auto"] <= 0.6 * min(cycles["plain"], cycles["damped"])
    assert cycles["Auto"] <= 1.3 * water["diis_cycles"]


@pytest.mark.parametrize("name", ["water", *OTHERS])
@pytest.mark.slow
def test_on_the_commutator_anderson_matches_diis_and_auto_nears_it(name, water):
    # Plain iteration does not converge for all, so the comparison is left out.
    script, count = re.subn(r"(?s)results = \{.*?\n\}", "results = {}", SCRIPT)
    assert count == 1 and WATER in script
    page = run(script.replace(WATER, OTHERS[name])) if name in OTHERS else water
    expected = pytest.approx(page["scf"].e_tot, abs=1e-9)
    assert page["results"]["commutator"] == (page["diis_cycles"], expected)
    cycles, energy = page["converge_on_commutator"](jaxaap.Auto())
    # With its bonds stretched, plain iteration swings, and `Auto` must first relax it.
    assert cycles <= (2.5 if name == "stretched" else 1.3) * page["diis_cycles"]
    assert energy == expected
