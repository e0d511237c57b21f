"""Fixed-point solvers for JAX, built on the Alternating Anderson-Picard method."""

from jaxaap import _former_paths
from jaxaap._algorithm import MixInfo, Sweep, aa_mix, aap_step, picard_sweep
from jaxaap._derivatives.adjoints import Implicit, Phantom
from jaxaap._drivers.accelerate import accelerate
from jaxaap._drivers.find_root import find_root
from jaxaap._drivers.iterate import Trace, iterate
from jaxaap._drivers.mixer import mixer_init, mixer_update
from jaxaap._drivers.solve import solve
from jaxaap._loop.status import Solution, Status
from jaxaap._methods.aap import AAP
from jaxaap._methods.anderson import Anderson
from jaxaap._methods.auto.method import Auto
from jaxaap._methods.base import Method
from jaxaap._methods.broyden import Broyden
from jaxaap._methods.newton_gmres import NewtonGMRES
from jaxaap._methods.picard import Picard
from jaxaap._methods.restarted_anderson import RestartedAnderson
from jaxaap._methods.squarem import SQUAREM

__all__ = [
    "AAP",
    "SQUAREM",
    "Anderson",
    "Auto",
    "Broyden",
    "Implicit",
    "Method",
    "MixInfo",
    "NewtonGMRES",
    "Phantom",
    "Picard",
    "RestartedAnderson",
    "Solution",
    "Status",
    "Sweep",
    "Trace",
    "aa_mix",
    "aap_step",
    "accelerate",
    "find_root",
    "iterate",
    "mixer_init",
    "mixer_update",
    "picard_sweep",
    "solve",
]

_former_paths.make_public(globals()[name] for name in __all__)
