"""Refusing a problem that would exhaust the memory, or overflow, before it is built."""

import os
from typing import Any

# Margins and norms square the features, and float64 ends at 1.8e308.
_LARGEST_FEATURE = 1e150
_ASSUMED_MEMORY = 16 * 2**30


def check_unknowns(count: int, m: int, cause: str) -> None:
    """Require room for the methods' histories and small systems."""
    limit = (_capacity() - 8 * m * m) // (8 * m + 64)
    if count > limit:
        raise ValueError(
            f"{cause} makes {count:,} unknowns, but with --m {m} this machine's memory "
            f"sets a limit of {max(limit, 0):,}."
        )


def check_dense_matrix(n: int, cause: str) -> None:
    limit = int((_capacity() / 4) ** 0.5)
    if n > limit:
        raise ValueError(
            f"{cause} makes a matrix of {n:,} rows and columns, but this machine's "
            f"memory sets a limit of {limit:,}."
        )


def check_features(features: Any, file: os.PathLike) -> None:
    largest = abs(features.data).max(initial=0)
    if largest > _LARGEST_FEATURE:
        raise ValueError(
            f"{file}: a feature of size {largest:g} overflows float64 when it is "
            f"squared; the limit is {_LARGEST_FEATURE:g}. Scale it with --prepare."
        )


def _capacity() -> int:
    """The number of float64 values that the memory holds."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 8
    except (AttributeError, ValueError):  # Windows does not tell.
        return _ASSUMED_MEMORY // 8
