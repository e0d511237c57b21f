"""The data and the runs behind the figure notebooks."""

import os

import jax
import jax.numpy as jnp
import numpy as np

import jaxaap
from jaxaap import analysis, problems

QUICK = os.environ.get("JAXAAP_QUICK") == "1"

OURS = "default (ours)"
COLOURS = {
    "Picard": "0.45",
    "AA": "#0072B2",
    "resAA": "#009E73",
    "AAP": "#D55E00",
    "Newton-GMRES": "#0072B2",
    OURS: "black",
}


def load(name):
    """A data set's title, and its samples: all of them, or a part in a quick run."""
    features, labels = problems.load_dataset(name)
    if not QUICK:
        return name, (features, labels)
    stride = len(labels) // 2000
    return f"one row in {stride} of {name}", (features[::stride], labels[::stride])


def methods(m):
    """The paper's methods by the paper's names, and ours."""
    return {
        "Picard": jaxaap.Picard(),
        "AA": jaxaap.Anderson(m),
        "resAA": jaxaap.RestartedAnderson(m),
        "AAP": jaxaap.AAP(m),
        OURS: jaxaap.Auto(),
    }


def follow(problem, method, evaluations, record=lambda x: x, **options):
    """`record(x)` at the start and after each of the first `evaluations`."""

    def run(num_steps):
        return jaxaap.iterate(
            *problem, method, num_steps=num_steps, record=record, **options
        ).records

    per_step = len(jax.eval_shape(lambda: run(1)))
    return run(evaluations // per_step + 1)[: evaluations + 1]


def fixed_point(problem):
    """The solution to rounding, by the default method and two Newton steps."""

    @jax.jit
    def newton_step(x, args):
        return x - analysis.newton_gmres(problem.g, x, 20, args).direction

    x = jaxaap.solve(*problem, rtol=1e-10, throw=True).value
    return newton_step(newton_step(x, problem.args), problem.args)


def relative_errors(path, solution):
    return np.linalg.norm(path - solution, axis=1) / np.linalg.norm(solution)


def plane_of(paths, solution):
    """Two orthonormal rows: to the solution, and where the paths stray most."""
    along = solution / np.linalg.norm(solution)
    points = np.concatenate(paths)
    strays = points - np.outer(points @ along, along)
    across = np.linalg.svd(strays, full_matrices=False).Vh[0]
    return np.stack([along, across * np.sign(strays.sum(axis=0) @ across)])


def losses_on(plane, grid, samples, mu):
    """The logistic loss at a grid of points, given in the plane's coordinates."""
    features, labels = samples
    args = problems.logistic_regression(features @ plane.T, labels, mu).args
    loss = lambda point: problems.logistic_loss(point, *args)
    return jax.lax.map(loss, grid.reshape(-1, 2)).reshape(grid.shape[:-1])


def newton_gains(problem, points, m):
    """The Newton-GMRES(m) gain at each point, and its upper bound."""
    g, _, args = problem

    def at(x):
        condition = analysis.spectrum(g, x, args, num_probes=30).condition
        gain = analysis.newton_gmres(g, x, m, args).gain
        return gain, analysis.gain_bound(condition, m)

    return jax.lax.map(at, points)


def q_factors(problem, x0, m, num_steps, goal):
    """AAP(m)'s ratios of successive residual norms, until the norm reaches `goal`."""
    trace = jaxaap.iterate(
        problem.g, x0, problem.args, jaxaap.AAP(m), num_steps=num_steps
    )
    norms = np.asarray(trace.residual_norm)
    if norms.min() > goal:
        raise RuntimeError(f"{num_steps} steps reached only {norms.min():.0e}.")
    norms = norms[: np.argmax(norms <= goal) + 1]
    return norms[1:] / norms[:-1]


def nmf_misfits(matrix, starts, method, evaluations, with_objective=False):
    """The relative misfit at every evaluation, with one row for each start."""

    def misfit(factors, matrix=matrix):
        w, h = factors
        return jnp.linalg.norm(matrix - w @ h) / jnp.linalg.norm(matrix)

    def run(w0):
        problem = problems.nmf(matrix, w0)
        objective = misfit if with_objective else None
        options = {"project": problems.nonnegative, "objective": objective}
        return follow(problem, method, evaluations, misfit, **options)

    return np.asarray(jax.jit(jax.vmap(run))(starts))
