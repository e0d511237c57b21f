"""Ready-made fixed-point problems, for examples, tests and benchmarks."""

from jaxaap.problems._bratu import bratu
from jaxaap.problems._datasets import load_dataset
from jaxaap.problems._h_equation import h_equation
from jaxaap.problems._libsvm import read_libsvm
from jaxaap.problems._logistic import logistic_loss, logistic_regression
from jaxaap.problems._nmf import nmf, nonnegative
from jaxaap.problems._problem import Problem

__all__ = [
    "Problem",
    "bratu",
    "h_equation",
    "load_dataset",
    "logistic_loss",
    "logistic_regression",
    "nmf",
    "nonnegative",
    "read_libsvm",
]
