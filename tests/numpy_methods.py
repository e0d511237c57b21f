"""The methods as textbooks state them, in dense NumPy. Each yields its iterates."""

from itertools import count

import numpy as np


def mix(xs, fs, damping):
    """Mix the points `xs`, whose residuals are `fs`."""
    s, y = np.diff(xs, axis=0).T, np.diff(fs, axis=0).T
    weights = np.linalg.lstsq(y, fs[-1])[0]
    mixed = fs[-1] - y @ weights
    return xs[-1] - s @ weights + damping * mixed


def picard(g, x, damping):
    for t in count():
        x = x + damping(t) * (g(x) - x)
        yield x


def aap(g, x, m, damping, window=None):
    xs, fs = [], []
    for t in count():
        for _ in range(m + 1):
            xs.append(x)
            fs.append(g(x) - x)
            x = g(x)
        kept = (window or m) + 1
        x = mix(xs[-kept:], fs[-kept:], damping(t))
        yield x


def anderson(g, x, m, damping, restart=False):
    xs, fs = [], []
    for t in count():
        if restart and t % (m + 1) == 0:
            xs, fs = [], []
        xs.append(x)
        fs.append(g(x) - x)
        x = mix(xs[-m - 1 :], fs[-m - 1 :], damping(t))
        yield x


def newton_gmres(g, x, m):
    while True:
        f, identity = g(x) - x, np.eye(len(x))
        # The complex step gives the Jacobian of an analytic map to rounding.
        jacobian = np.array([g(x + 1e-30j * e).imag for e in identity]).T * 1e30
        jacobian -= identity
        krylov = [np.linalg.matrix_power(jacobian, k) @ f for k in range(m)]
        basis = np.linalg.qr(np.transpose(krylov))[0]
        x = x - basis @ np.linalg.lstsq(jacobian @ basis, f)[0]
        yield x


def broyden(g, x, m):
    pairs = []
    while True:
        matrix = -np.eye(len(x))
        for s, y in pairs[-m:]:
            matrix += np.outer(y - matrix @ s, s) / (s @ s)
        step = -np.linalg.solve(matrix, g(x) - x)
        pairs.append((step, g(x + step) - g(x) - step))
        x = x + step
        yield x


def squarem(g, x):
    bound = 1.0
    while True:
        x = g(x)
        r, v = g(x) - x, g(g(x)) - 2 * g(x) + x
        length = np.clip(np.linalg.norm(r) / np.linalg.norm(v), 1, bound)
        bound *= 4 if length == bound else 1
        x = x + 2 * length * r + length**2 * v
        yield x
