"""The paper's two real data sets."""

import os
from pathlib import Path
from typing import Any, Literal

import numpy as np

from jaxaap._extras import import_extra
from jaxaap.problems._libsvm import as_binary_samples, read_libsvm

_SOURCE = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary.html"
_FILE_NAMES = {"w8a": "w8a", "covtype": "covtype.libsvm.binary"}
_LIBSVMDATA_NAMES = {"w8a": "w8a", "covtype": "covtype.binary"}


def load_dataset(
    name: Literal["w8a", "covtype"], folder: str | os.PathLike[str] | None = None
) -> tuple[Any, np.ndarray]:
    """Load one of the paper's data sets, prepared as in the paper.

    Both come from Chang and Lin's LIBSVM collection: w8a is due to Platt, and covtype
    to Blackard, by way of the UCI repository.

    Args:
        name: `"w8a"` or `"covtype"`.
        folder: Where the file `w8a` or `covtype.libsvm.binary` is, plain or ending in
            `.bz2`, `.gz` or `.xz`. The default is the environment variable
            `JAXAAP_DATA`. With neither, `libsvmdata` (in the `notebooks` extra)
            downloads the data once into its cache.

    Returns:
        Features and labels, as from `read_libsvm` with `prepare=True`.

    Raises:
        OSError: If the folder lacks the file or the download fails. The message says
            where to get the file.
    """
    if name not in _FILE_NAMES:
        raise ValueError(f"name must be 'w8a' or 'covtype', got {name!r}.")
    folder = folder or os.environ.get("JAXAAP_DATA")
    if not folder:
        return as_binary_samples(*_download(name), prepare=True)
    for suffix in ("", ".bz2", ".gz", ".xz"):
        path = Path(folder).expanduser() / (_FILE_NAMES[name] + suffix)
        if path.is_file():
            return read_libsvm(path, prepare=True)
    raise FileNotFoundError(f"{name} is not in {folder}. {_where_to_get(name)}")


def _download(name: str) -> tuple[Any, np.ndarray]:
    libsvmdata = import_extra("libsvmdata", "notebooks")
    try:
        return libsvmdata.fetch_dataset(_LIBSVMDATA_NAMES[name])
    except (OSError, RuntimeError) as error:
        raise OSError(f"Could not download {name}. {_where_to_get(name)}") from error


def _where_to_get(name: str) -> str:
    return (
        f"Get the file {_FILE_NAMES[name]} from {_SOURCE} and set JAXAAP_DATA to the "
        "folder that holds it."
    )
