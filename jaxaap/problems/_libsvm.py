"""Data for binary classification in LIBSVM text format, and the paper's two sets."""

import bz2
import gzip
import io
import json
import lzma
import os
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import numpy as np

from jaxaap._checks import import_extra

_LARGEST_INDEX = 2**31 - 1  # scikit-learn reads an index into a C int.

_SOURCE = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary.html"
_FILE_NAMES = {"w8a": "w8a", "covtype": "covtype.libsvm.binary"}
_LIBSVMDATA_NAMES = {"w8a": "w8a", "covtype": "covtype.binary"}


def read_libsvm(
    path: str | os.PathLike[str], *, prepare: bool = False
) -> tuple[Any, np.ndarray]:
    """Read a LIBSVM file with two classes. Needs the `data` extra.

    Each line is `label index:value index:value ...`. Byte-order marks, any line ends,
    blank lines and `#` comments are accepted.

    Args:
        path: The file, plain or compressed with bzip2, gzip or xz, whatever its name.
        prepare: Whether to apply the paper's preparation: drop the samples that have
            no features, then scale each column to [0, 1].

    Returns:
        The features as a SciPy CSR matrix, and the labels with the smaller of the
        file's two values as -1 and the larger as +1.

    Raises:
        ValueError: If the file is malformed. The message names the line where it can.
    """
    try:
        features, labels = _parse(_decode(decompress(Path(path).read_bytes())))
        return as_binary_samples(features, labels, prepare=prepare)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def as_binary_samples(
    features: Any, labels: np.ndarray, *, prepare: bool
) -> tuple[Any, np.ndarray]:
    """Bring parsed data to the form that `read_libsvm` returns."""
    features = import_extra("scipy.sparse", "data").csr_array(features)
    features.eliminate_zeros()
    if not features.nnz:
        raise ValueError("no sample has a nonzero feature.")
    values = np.unique(labels)
    if len(values) != 2:
        shown = ", ".join(f"{value:g}" for value in values[:5])
        raise ValueError(
            f"two label values are needed, found {len(values)}: "
            f"{shown}{', ...' if len(values) > 5 else '.'}"
        )
    labels = np.where(labels == values[1], 1.0, -1.0)
    if not prepare:
        return features, labels
    has_features = np.diff(features.indptr) > 0
    return _scale_columns(features[has_features]), labels[has_features]


def _scale_columns(features: Any) -> Any:
    csr_array = type(features)
    # One stray index can make billions of empty columns, which must cost nothing.
    used, columns = np.unique(features.indices, return_inverse=True)
    # The range of halved values cannot overflow.
    halved = csr_array((features.data / 2, columns, features.indptr))
    low, high = halved.min(axis=0).toarray(), halved.max(axis=0).toarray()
    # As a sparse product, the shift fills only the columns whose minimum is not zero.
    shift = csr_array(np.ones((features.shape[0], 1))) @ csr_array(low.reshape(1, -1))
    shifted = halved - shift
    scaled = shifted.data / (high - low).ravel()[shifted.indices]
    return csr_array((scaled, used[shifted.indices], shifted.indptr), features.shape)


def _decode(raw: bytes) -> bytes:
    """The text in UTF-8 with Unix line ends, which is all that scikit-learn reads."""
    text = io.TextIOWrapper(
        io.BytesIO(raw), json.detect_encoding(raw), "replace"
    ).read()
    if "\0" in text:
        raise ValueError("this is not plain text; save it as UTF-8, or unpack it.")
    return text.replace("\ufeff", "").encode()  # Joined files have marks inside too.


def _parse(text: bytes) -> tuple[Any, np.ndarray]:
    load = import_extra("sklearn.datasets", "data").load_svmlight_file
    stream = io.BytesIO(text)
    try:
        features, labels = load(stream)
    except (ValueError, OverflowError) as error:
        # The parser reads line by line, so the stream has stopped after the bad one.
        number = text.count(b"\n", 0, stream.tell() - 1) + 1
        reason = "is not `label index:value ...` with numbers and rising indices"
        if isinstance(error, OverflowError):
            reason = f"has an index outside the limits of 0 and {_LARGEST_INDEX:,}"
        raise ValueError(_describe_line(text, number, reason)) from None

    bad_entries = np.flatnonzero(~np.isfinite(features.data))
    bad_samples = np.union1d(
        np.searchsorted(features.indptr, bad_entries, side="right") - 1,
        np.flatnonzero(~np.isfinite(labels)),
    )
    if bad_samples.size:
        lines = enumerate(text.split(b"\n"), start=1)
        numbers = [number for number, line in lines if line.split(b"#")[0].strip()]
        reason = "has a number that is not finite"
        raise ValueError(_describe_line(text, numbers[bad_samples[0]], reason))
    if not labels.size:
        raise ValueError("there are no samples.")
    return features, labels


def _describe_line(text: bytes, number: int, reason: str) -> str:
    line = text.split(b"\n", number)[number - 1].decode(errors="replace")
    return f"line {number} {reason}: {line[:60] + '...' * (len(line) > 60)!r}"


def decompress(raw: bytes) -> bytes:
    """Undo bzip2, gzip or xz, known by their first bytes. Other data is left as is."""
    try:
        if raw.startswith(b"BZh"):
            return _all_streams(raw, bz2.BZ2Decompressor)
        if raw.startswith(b"\xfd7zXZ"):
            return _all_streams(raw, lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ))
        return gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (EOFError, OSError, ValueError, lzma.LZMAError, zlib.error) as error:
        raise ValueError(f"the compressed data is damaged ({error}).") from None


def _all_streams(raw: bytes, new_decompressor: Callable[[], Any]) -> bytes:
    # `bz2.open` and `lzma.open`, and the libraries built on them, drop in silence a
    # later stream that is damaged, or that follows padding.
    parts = []
    while raw:
        decompressor = new_decompressor()
        parts.append(decompressor.decompress(raw))
        if not decompressor.eof:
            raise EOFError(f"stream {len(parts)} is cut short")
        raw = decompressor.unused_data.lstrip(b"\0\r\n")  # These may pad a stream.
    return b"".join(parts)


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
