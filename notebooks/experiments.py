"""Data and runs that the figure notebooks share."""

import os

import jax

import jaxaap
from jaxaap import analysis, problems

QUICK = os.environ.get("JAXAAP_QUICK") == "1"

COLOURS = {
    "Picard": "0.45",
    "AA": "#0072B2",
    "resAA": "#009E73",
    "AAP": "#D55E00",
    "Newton-GMRES": "#0072B2",
    "default (ours)": "black",
}


def load(name):
    """A data set's title, and its samples: all of them, or a part in a quick run."""
    features, labels = problems.load_dataset(name)
    if not QUICK:
        return name, (features, labels)
    stride = len(labels) // 4000
    return f"one row in {stride} of {name}", (features[::stride], labels[::stride])


def methods(m):
    """The paper's methods by the paper's names, and ours."""
    return {
        "Picard": jaxaap.Picard(),
        "AA": jaxaap.Anderson(m),
        "resAA": jaxaap.RestartedAnderson(m),
        "AAP": jaxaap.AAP(m),
        "default (ours)": None,
    }


def follow(problem, method, evaluations, record=lambda x: x, project=None):
    """`record(x)` at the start and after each of the first `evaluations`."""

    def run(num_steps):
        options = {"num_steps": num_steps, "record": record, "project": project}
        return jaxaap.iterate(*problem, method, **options).records

    first, second = (len(jax.eval_shape(lambda n=n: run(n))) for n in (1, 2))
    return run(evaluations // (second - first) + 1)[: evaluations + 1]


def fixed_point(problem):
    """The solution to rounding, by the default method and two Newton steps."""
    x = jaxaap.solve(*problem, rtol=1e-10, throw=True).value
    for _ in range(2):
        x -= analysis.newton_gmres(problem.g, x, 20, problem.args).direction
    return x
