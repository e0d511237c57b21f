"""The problems on which evaluations are counted: 36 known ones and 12 fresh."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from threadpoolctl import threadpool_limits

from benchmarks.problems import fresh_maps, suite_maps
from benchmarks.problems.case import BUDGET, Case
from jaxaap import problems

REAL_DATA_BUDGET = 400
DATA_FILES = {"mushrooms": "mushrooms.xz", "a9a": "a9a.xz", "w8a": "w8a.bz2"}


def has_data() -> bool:
    folder = os.environ.get("JAXAAP_DATA")
    return bool(folder) and all(
        Path(folder, name).is_file() for name in DATA_FILES.values()
    )


@functools.cache
def _read(data_set: str) -> tuple[Any, Any]:
    path = Path(os.environ["JAXAAP_DATA"], DATA_FILES[data_set])
    return problems.read_libsvm(path, prepare=True)


def logistic(data_set: str, mu: float) -> problems.Problem:
    with jax.enable_x64():
        return problems.logistic_regression(*_read(data_set), mu)


Builder = Callable[[], problems.Problem]
_ = functools.partial

FAMILIES: dict[str, dict[str, Builder]] = {
    "admm": {
        "lasso": suite_maps.admm_lasso,
        "quadratic": suite_maps.admm_quadratic_program,
    },
    "blp": {"easy": _(suite_maps.blp, -3, 0.5), "hard": _(suite_maps.blp, 1, 1.5)},
    "deq": {
        "relu-0.95": _(suite_maps.deq, "relu", False, 0.95),
        "relu-1.3": _(suite_maps.deq, "relu", False, 1.3),
        "relu-symmetric": _(suite_maps.deq, "relu", True, 1.3),
        "tanh": _(suite_maps.deq, "tanh", False, 1.2),
        "tanh-symmetric": _(suite_maps.deq, "tanh", True, 1.1),
    },
    "em": {
        "gaussian-apart": _(suite_maps.gaussian_mixture, 4.0),
        "gaussian-overlapping": _(suite_maps.gaussian_mixture, 2.5),
        "poisson": suite_maps.poisson_mixture,
    },
    "h-equation": {
        f"{albedo:g}": _(problems.h_equation, 200, albedo) for albedo in (0.5, 0.99, 1)
    },
    "logistic": {
        "a9a-1e-2": _(logistic, "a9a", 1e-2),
        "mushrooms-1e-3": _(logistic, "mushrooms", 1e-3),
        "w8a-1e-2": _(logistic, "w8a", 1e-2),
        "w8a-1e-4": _(logistic, "w8a", 1e-4),
    },
    "mean-field": {
        "hartree-sloshing": _(suite_maps.hartree, 3.0, 0.5),
        "hartree-weak": _(suite_maps.hartree, 1.0, 0.3),
        "ising-ordered": _(suite_maps.ising, 0.28, 0.1),
        "ising-warm": _(suite_maps.ising, 0.2, 0.1),
    },
    "pagerank": {f"{d:g}": _(suite_maps.pagerank, d) for d in (0.85, 0.99)},
    "proximal": {
        "lasso-easy": _(suite_maps.lasso, 0.3, 0.1),
        "lasso-hard": _(suite_maps.lasso, 0.9, 0.02),
        "nonnegative": suite_maps.nonnegative_least_squares,
    },
    "relaxation": {
        "bratu": _(problems.bratu, 32, 6.0),
        "diffusion": _(suite_maps.diffusion, 48, 2.5),
        "poisson": _(suite_maps.poisson, 32),
    },
    "sinkhorn": {f"{e:g}": _(suite_maps.sinkhorn, e) for e in (0.05, 0.005)},
    "value-iteration": {
        "garnet-0.9": _(suite_maps.garnet, 0.9),
        "garnet-0.99": _(suite_maps.garnet, 0.99),
        "gridworld-0.99": _(suite_maps.gridworld, 0.99),
    },
}
# No rule or constant of jaxaap may be chosen with these in view.
FRESH_FAMILIES: dict[str, dict[str, Builder]] = {
    family: {f"{setting:g}": _(build, setting) for setting in settings}
    for family, build, settings in [
        ("channel-capacity", fresh_maps.channel_capacity, (0.3, 3)),
        ("hard-spheres", fresh_maps.hard_spheres, (0.15, 0.3)),
        ("ranking", fresh_maps.ranking, (5, 20)),
        ("robust-scatter", fresh_maps.robust_scatter, (15, 40)),
        ("scaling", fresh_maps.scaling, (3, 8)),
        ("trade", fresh_maps.trade, (5, 15)),
    ]
}
PROBLEMS = {
    f"{family}/{setting}": builder
    for family, settings in (FAMILIES | FRESH_FAMILIES).items()
    for setting, builder in settings.items()
}

# Where a reduction of 1e-4 is within ten times the residual that float32 leaves at
# the solution.
FLOAT32_REDUCTION = {"relaxation/bratu": 3e-4, "value-iteration/gridworld-0.99": 3e-4}


def family_of(name: str) -> str:
    return name.split("/")[0]


KNOWN = frozenset(name for name in PROBLEMS if family_of(name) in FAMILIES)
FRESH = frozenset(PROBLEMS) - KNOWN


def case(name: str, dtype: str) -> Case:
    # The last bits of a factorisation depend on the number of threads.
    with jax.enable_x64(), threadpool_limits(1):
        problem = PROBLEMS[name]()
    budget = REAL_DATA_BUDGET if family_of(name) == "logistic" else BUDGET
    reduction = FLOAT32_REDUCTION.get(name) if dtype == "float32" else None
    return Case.of(problem, dtype, budget, reduction)
