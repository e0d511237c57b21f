"""Data in LIBSVM text format."""

import bz2
import gzip
import lzma
from pathlib import Path
from typing import Any

import numpy as np

from jaxaap._extras import import_extra


def read_libsvm(path: str | Path, *, prepare: bool = False) -> tuple[Any, np.ndarray]:
    """Read features and labels of -1 and +1; `prepare` applies the paper's preparation."""
    opener: Any = {".bz2": bz2.open, ".gz": gzip.open, ".xz": lzma.open}.get(
        Path(path).suffix, open
    )
    with opener(path, "rb") as file:
        features, labels = import_extra("sklearn.datasets", "data").load_svmlight_file(
            file
        )
    labels = np.where(labels == labels.max(), 1.0, -1.0)
    if prepare:
        keep = features.getnnz(axis=1) > 0
        features, labels = features[keep].toarray(), labels[keep]
        low, span = features.min(axis=0), np.ptp(features, axis=0)
        features = import_extra("scipy.sparse", "data").csr_array(
            (features - low) / np.where(span > 0, span, 1)
        )
    return features, labels
