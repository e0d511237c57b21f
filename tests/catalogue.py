"""Every method, for the tests that cross methods with problems."""

import jax
import pytest

import jaxaap

METHODS = {
    "default": None,
    "aap": jaxaap.AAP(m=3),
    "windowed": jaxaap.AAP(m=2, window=7),
    "anderson": jaxaap.Anderson(m=3),
    "restarted": jaxaap.RestartedAnderson(m=3),
    "picard": jaxaap.Picard(),
    "newton": jaxaap.NewtonGMRES(m=3),
    "squarem": jaxaap.SQUAREM(),
    "broyden": jaxaap.Broyden(m=4),
}

every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def methods(*names):
    return pytest.mark.parametrize("method", [METHODS[n] for n in names], ids=names)


def member(batch, index):
    return jax.tree.map(lambda leaf: leaf[index], jax.device_get(batch))
