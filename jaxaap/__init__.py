"""Fixed-point solvers for JAX, built on the Alternating Anderson-Picard method."""

import importlib
from types import ModuleType

from jaxaap import _former_paths
from jaxaap._aap import MixInfo, Sweep, aa_mix, aap_step, picard_sweep
from jaxaap._adjoint.adjoints import Implicit, Phantom
from jaxaap._methods.aap import AAP
from jaxaap._methods.anderson import Anderson, RestartedAnderson
from jaxaap._methods.auto import Auto
from jaxaap._methods.base import Method
from jaxaap._methods.broyden import Broyden
from jaxaap._methods.newton_gmres import NewtonGMRES
from jaxaap._methods.picard import Picard
from jaxaap._methods.squarem import SQUAREM
from jaxaap._mixer.accelerate import accelerate
from jaxaap._mixer.mixer import mixer_init, mixer_update
from jaxaap._roots.find_root import find_root
from jaxaap._solve.iterate import Trace, iterate
from jaxaap._solve.result import History, RecordedSolution, Solution, Status
from jaxaap._solve.solve import solve

__all__ = [
    "AAP",
    "SQUAREM",
    "Anderson",
    "Auto",
    "Broyden",
    "History",
    "Implicit",
    "Method",
    "MixInfo",
    "NewtonGMRES",
    "Phantom",
    "Picard",
    "RecordedSolution",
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


def __getattr__(name: str) -> ModuleType:
    """Import a public module when it is first used."""
    if name in ("analysis", "compat", "deq", "interop", "plot", "problems", "sparse"):
        return importlib.import_module(f"jaxaap.{name}")
    raise AttributeError(f"module 'jaxaap' has no attribute {name!r}")
