"""Systems f(x) = 0 of 3 to 10,000 unknowns. Each `Problem.g` is f.

The algebraic ones follow the collections of La Cruz, Martinez and Raydan, and of
Luksan. The flows, circuits, grids and equilibria are built here. `find_root` is tuned
on `TUNING` alone.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxaap.problems import Problem

System = Callable[[Array], Array]


def _problem(f: System, start: object, size: int | None = None) -> Problem:
    start = np.asarray(start, float)
    return Problem(f, start if size is None else np.resize(start, size), ())


def _indices(x: Array) -> Array:
    return jnp.arange(1, len(x) + 1, dtype=x.dtype)


def _shifted(x: Array, by: int) -> Array:
    """Entry i is x[i + by], or zero beyond the ends."""
    return jnp.pad(x, abs(by))[abs(by) + by :][: len(x)]


def exponential_1(x: Array) -> Array:
    return (_indices(x) * (jnp.exp(x - 1) - x)).at[0].set(jnp.expm1(x[0] - 1))


def exponential_2(x: Array) -> Array:
    rest = _indices(x) / 10 * (jnp.expm1(x) + _shifted(x, -1))
    return rest.at[0].set(jnp.expm1(x[0]))


def logarithmic(x: Array) -> Array:
    return jnp.log1p(x) - x / len(x)


def strictly_convex(x: Array) -> Array:
    return _indices(x) / 10 * jnp.expm1(x)


def trigexp(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    ahead = 3 * a**3 + 2 * b - 5 + jnp.sin(a - b) * jnp.sin(a + b)
    behind = 4 * b - a * jnp.exp(a - b) - 3
    return jnp.pad(ahead, (0, 1)) + jnp.pad(behind, (1, 0))


def extended_rosenbrock(x: Array) -> Array:
    a, b = x[::2], x[1::2]
    return jnp.stack([10 * (b - a**2), 1 - a], 1).ravel()


def extended_powell(x: Array) -> Array:
    a, b = x[::2], x[1::2]
    return jnp.stack([1e4 * a * b - 1, jnp.exp(-a) + jnp.exp(-b) - 1.0001], 1).ravel()


def extended_cragg_levy(x: Array) -> Array:
    a, b, c, d = x.reshape(-1, 4).T
    rows = [(jnp.exp(a) - b) ** 2, 10 * (b - c) ** 3, jnp.tan(c - d) ** 2, d - 1]
    return jnp.stack(rows, 1).ravel()


def troesch(x: Array) -> Array:
    ends = jnp.concatenate([jnp.zeros(1), x, jnp.ones(1)])
    return 10 * jnp.sinh(10 * x) / (len(x) + 1) ** 2 - jnp.diff(ends, 2)


def tridiagonal(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    behind = 8 * b * (b**2 - a) - 2 * (1 - b)
    return jnp.pad(4 * (a - b**2), (0, 1)) + jnp.pad(behind, (1, 0))


def five_diagonal(x: Array) -> Array:
    ahead = (x[1:-1] - x[2:] ** 2), (x[1:-1] ** 2 - x[:-2])
    return tridiagonal(x) + jnp.pad(ahead[0], (0, 2)) + jnp.pad(ahead[1], (2, 0))


def structured_jacobian(x: Array) -> Array:
    tail = x[-5:] @ jnp.array([3, -1, -1, 0.5, -1]) + 1
    return (3 - 2 * x) * x - _shifted(x, -1) - 2 * _shifted(x, 1) + tail


def countercurrent_reactors(x: Array) -> Array:
    a, b = x[::2], x[1::2]
    before, after = _shifted(a, -1).at[0].set(1), _shifted(b, 1).at[-1].set(1)
    first = 0.5 * before - 0.5 * _shifted(a, 1) - a * (1 + 4 * b)
    second = 0.5 * _shifted(b, -1) - 1.5 * after - b * (1 + 4 * a)
    return jnp.stack([first, second], 1).ravel()


def _square(x: Array) -> tuple[Array, float]:
    side = round(len(x) ** 0.5)
    return x.reshape(side, side), 1 / (side + 1)


def _laplacian(padded: Array, h: float) -> Array:
    return (jnp.diff(padded, 2, 0)[:, 1:-1] + jnp.diff(padded, 2, 1)[1:-1]) / h**2


def _gradient(padded: Array, h: float) -> tuple[Array, Array]:
    down, across = padded[2:] - padded[:-2], padded[:, 2:] - padded[:, :-2]
    return down[:, 1:-1] / (2 * h), across[1:-1] / (2 * h)


def bratu(x: Array) -> Array:
    u, h = _square(x)
    return (_laplacian(jnp.pad(u, 1), h) + 6.8 * jnp.exp(u)).ravel()


def convection_diffusion(x: Array) -> Array:
    u, h = _square(x)
    t = h * _indices(u)
    source = 2000 * jnp.outer(t * (1 - t), t * (1 - t))
    convection = 20 * u * sum(_gradient(jnp.pad(u, 1), h))
    return (_laplacian(jnp.pad(u, 1), h) - convection + source).ravel()


def porous_medium(x: Array) -> Array:
    u, h = _square(x)
    padded = jnp.pad(jnp.pad(u, (1, 0), constant_values=1), (0, 1))
    flow = _laplacian(padded**2, h) + 50 * _gradient(padded**3, h)[0]
    return flow.at[0, 0].add(50).ravel()


def driven_cavity(x: Array) -> Array:
    """The stream function at a Reynolds number of 200. The lid is the last column."""
    u, h = _square(x)
    walled = jnp.pad(u, 1)
    vorticity = _laplacian(jnp.pad(walled, 1, "reflect").at[:, -1].add(2 * h), h)
    (a, b), (c, d) = _gradient(walled, h), _gradient(vorticity, h)
    return (_laplacian(vorticity, h) - 200 * (b * c - a * d)).ravel()


def minimal_surface(x: Array) -> Array:
    """A film of revolution between two rings of radius one, a unit apart."""
    r, h = jnp.pad(x, 1, constant_values=1), 1 / (len(x) + 1)
    return x * jnp.diff(r, 2) / h**2 - 1 - ((r[2:] - r[:-2]) / (2 * h)) ** 2


def _ring_with_chords(size: int, seed: int) -> tuple[np.ndarray, np.random.Generator]:
    """Return a graph's incidence matrix, with a row for each edge."""
    rng, nodes = np.random.default_rng(seed), np.arange(size)
    starts = np.concatenate([nodes, nodes[::3]])
    ends = np.concatenate([nodes + 1, nodes[::3] + rng.integers(2, 9, len(nodes[::3]))])
    return np.eye(size)[starts] - np.eye(size)[ends % size], rng


def pipe_network(size: int) -> Problem:
    """Hazen-Williams flows in cubic metres a second, and heads in metres."""
    edges, rng = _ring_with_chords(size, 0)
    resistance = 10 ** rng.uniform(1, 4, len(edges))
    demand = rng.uniform(0, 2e-3, size - 1)

    def f(x: Array) -> Array:
        flow, head = x[: len(edges)], jnp.append(100, x[len(edges) :])
        loss = resistance * flow * abs(flow) ** 0.852
        return jnp.append(edges @ head - loss, (flow @ edges)[1:] + demand)

    return _problem(f, [0.01] * len(edges) + [100] * (size - 1))


def power_grid(size: int) -> Problem:
    """Angles and magnitudes of the buses of a meshed grid, from a flat start."""
    edges, rng = _ring_with_chords(size, 1)
    lines = 1 / ((0.01 + 0.04j) * rng.uniform(0.3, 2, len(edges)))
    admittance = edges.T * lines @ edges
    power = (rng.normal(0, 0.05, size - 1) - 0.4 / size) * (1 + 0.3j)

    def f(x: Array) -> Array:
        v = jnp.append(1, x[size - 1 :] * jnp.exp(1j * x[: size - 1]))
        mismatch = (v * (admittance @ v).conj())[1:] - power
        return jnp.append(mismatch.real, mismatch.imag)

    return _problem(f, np.repeat([0, 1], size - 1))


def _diode(v: Array) -> Array:
    return 1e-14 * jnp.expm1(v / 0.02585)


def diode_ladder(v: Array) -> Array:
    """Resistors of 100 ohms in series from 12 volts, and a diode at each node."""
    currents = -jnp.diff(v, prepend=12) / 100
    return -jnp.diff(currents, append=0) - _diode(v)


def amplifier(v: Array) -> Array:
    """The bias of a common-emitter stage, by the model of Ebers and Moll."""
    base, collector, emitter = v
    forward, reverse = _diode(base - emitter), _diode(base - collector)
    into_collector, out_of_emitter = 0.99 * forward - reverse, forward - 0.5 * reverse
    divider = (12 - base) / 47e3 - base / 10e3
    return jnp.stack(
        [
            divider - (out_of_emitter - into_collector),
            (12 - collector) / 4.7e3 - into_collector,
            out_of_emitter - emitter / 1e3,
        ]
    )


def phosphate_buffer(c: Array) -> Array:
    """Phosphoric acid and its three ions in mol/l, with sodium, and water."""
    h, oh, forms = c[0], c[1], c[2:]
    steps = h * forms[1:] - jnp.array([7.1e-3, 6.3e-8, 4.5e-13]) * forms[:-1]
    charge = h + 0.15 - oh - forms @ jnp.arange(4.0)
    return jnp.append(steps, jnp.stack([h * oh - 1e-14, forms.sum() - 0.1, charge]))


def cournot(quantity: Array) -> Array:
    """Firms with rising costs face a demand of constant elasticity."""
    firms = _indices(quantity) / len(quantity)
    price = (5000 / quantity.sum()) ** (1 / 1.1)
    cost = 10 - 8 * firms + (quantity / 5) ** (1 / (1.2 - 0.4 * firms))
    return price * (1 - quantity / quantity.sum() / 1.1) - cost


def exchange_economy(size: int) -> Problem:
    """Excess demands of households with CES tastes. The first good costs one."""
    rng = np.random.default_rng(2)
    tastes, endowments = rng.lognormal(0, 1.5, (2, 8, size + 1))
    elasticity = rng.uniform(0.4, 2.5, (8, 1))

    def f(x: Array) -> Array:
        prices = jnp.append(1, x)
        wish = tastes * prices**-elasticity
        demand = wish * ((endowments @ prices) / (wish @ prices))[:, None]
        return (demand - endowments).sum(0)[1:]

    return _problem(f, 1, size)


def growth_path(capital: Array) -> Array:
    """Ramsey's Euler equations, from a tenth of the steady state to it."""
    steady = (0.33 / (1 / 0.96 - 0.9)) ** (1 / 0.67)
    k = jnp.concatenate([jnp.full(1, steady / 10), capital, jnp.full(1, steady)])
    spent = k[:-1] ** 0.33 + 0.9 * k[:-1] - k[1:]
    return (spent[1:] / spent[:-1]) ** 2 - 0.96 * (0.33 * capital**-0.67 + 0.9)


def _slope(side: int) -> np.ndarray:
    t = np.arange(1, side + 1) / (side + 1)
    return 1 - np.outer(t, t).ravel()


TUNING = {
    "exponential-1": _problem(exponential_1, 1000 / 999, 1000),
    "logarithmic": _problem(logarithmic, 1, 10_000),
    "trigexp": _problem(trigexp, 0, 1000),
    "extended-powell": _problem(extended_powell, [0, 1], 100),
    "troesch": _problem(troesch, 0, 500),
    "five-diagonal": _problem(five_diagonal, -2, 100),
    "countercurrent-reactors": _problem(
        countercurrent_reactors, [0.1, 0.2, 0.3, 0.4, 0.5, 0.4, 0.3, 0.2], 200
    ),
    "bratu": _problem(bratu, 0, 10_000),
    "porous-medium": _problem(porous_medium, _slope(30)),
    "pipe-network": pipe_network(60),
    "amplifier": _problem(amplifier, 0, 3),
    "cournot": _problem(cournot, 10, 10),
    "growth-path": _problem(growth_path, 1, 200),
}
HELD_OUT = {
    "exponential-2": _problem(exponential_2, 1 / 2000**2, 2000),
    "strictly-convex": _problem(strictly_convex, 1, 10_000),
    "extended-rosenbrock": _problem(extended_rosenbrock, [5, 1], 5000),
    "extended-cragg-levy": _problem(extended_cragg_levy, [1, 2, 2, 2], 100),
    "tridiagonal": _problem(tridiagonal, 12, 1000),
    "structured-jacobian": _problem(structured_jacobian, -1, 5000),
    "convection-diffusion": _problem(convection_diffusion, 0, 4900),
    "driven-cavity": _problem(driven_cavity, 0, 625),
    "minimal-surface": _problem(minimal_surface, 1, 300),
    "power-grid": power_grid(118),
    "diode-ladder": _problem(diode_ladder, 0, 50),
    "phosphate-buffer": _problem(phosphate_buffer, [1e-7] * 2 + [0.025] * 4),
    "exchange-economy": exchange_economy(20),
}
