import bz2
import gzip
import lzma
import sys
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from jaxaap import problems

TEXT = "2 1:4 3:-1\n1\n1 1:2 2:0.5 4:7\n2 1:6 3:3\n"
HEAD, TAIL = TEXT[:13].encode(), TEXT[13:].encode()
FEATURES = [[4, 0, -1, 0], [0, 0, 0, 0], [2, 0.5, 0, 7], [6, 0, 3, 0]]
LABELS = [1, -1, -1, 1]
PREPARED = [[0.5, 0, 0, 0], [0, 1, 0.25, 1], [1, 0, 1, 0]]

SPELLINGS = {
    "plain": TEXT.encode(),
    "bzip2": bz2.compress(TEXT.encode()),
    "gzip": gzip.compress(TEXT.encode(), mtime=0),
    "xz": lzma.compress(TEXT.encode()),
    "two bzip2 streams": bz2.compress(HEAD) + bz2.compress(TAIL),
    "bzip2 and a newline": bz2.compress(TEXT.encode()) + b"\n",
    "padded xz streams": lzma.compress(HEAD) + bytes(4) + lzma.compress(TAIL),
    "windows": TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
    "compressed windows": gzip.compress(TEXT.encode("utf-8-sig")),
    "old mac": TEXT.replace("\n", "\r").encode(),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 with no mark": TEXT.encode("utf-16-le"),
    "utf-32": TEXT.encode("utf-32"),
    "blank lines": ("\n" + TEXT.replace("\n", "\n \n")).encode(),
    "tabs, no last newline": TEXT.replace(" ", "\t").strip().encode(),
    "comments": ("# café\n" + TEXT.replace("\n", " # note\n")).encode("latin-1"),
    "signed labels": b"+1 1:4 3:-1\n-1\n-1 1:2 2:.5 4:7\n1.0 1:6 3:3e0\n",
    "indices from zero": b"1 0:4 2:-1\n0\n0 0:2 1:0.5 3:7\n1 0:6 2:3\n",
}


def read(tmp_path, content, **options):
    (tmp_path / "data").write_bytes(content)
    return problems.read_libsvm(tmp_path / "data", **options)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_data(tmp_path, spelling):
    features, labels = read(tmp_path, SPELLINGS[spelling])
    assert_array_equal(features.toarray(), FEATURES)
    assert_array_equal(labels, LABELS)


def test_preparation_drops_empty_rows_and_scales_columns(tmp_path):
    features, labels = read(tmp_path, TEXT.encode(), prepare=True)
    assert_array_equal(features.toarray(), PREPARED)
    assert_array_equal(labels, [1, -1, 1])


def test_preparation_takes_stored_zeros_and_constant_columns(tmp_path):
    features, _ = read(tmp_path, b"1 1:5 2:1\n0 1:0\n0 1:5\n", prepare=True)
    assert_array_equal(features.toarray(), [[0, 1], [0, 0]])


@pytest.mark.parametrize(
    "content, message",
    [
        (b"", "no samples"),
        (b"1 1:1\n\n0 1:x\n1 1:1\n", "line 3 is not .*'0 1:x'"),
        (b"1 1:1\r\n0 2:1 1:1", "line 2 is not .*rising indices"),
        (b"label,a,b\n1,2,3\n", "line 1 is not"),
        (b"1 1:1\n0 99999999999999999999:1\n", "line 2 has an index .* 2,147,483,647"),
        (b"# note\n1 1:1\n\n0 1:nan\n", "line 4 has a number that is not finite"),
        (b"1 1:1\ninf 1:1\n", "line 2 has a number that is not finite"),
        (b"1 1:1\n1 1:2\n", "two label values are needed, found 1"),
        (b"1 1:1\n2 1:2\n3 1:3\n", "found 3: 1, 2, 3"),
        (b"1\n0\n", "no sample has a nonzero feature"),
        (b"PK\3\4\x14\0\0\0", "not plain text"),
        *((SPELLINGS[kind][:-9], "damaged") for kind in ("bzip2", "gzip", "xz")),
    ],
)
def test_malformed_file_gets_one_line(tmp_path, content, message):
    with pytest.raises(ValueError, match=message) as caught:
        read(tmp_path, content)
    assert str(caught.value).startswith(str(tmp_path / "data"))
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("codec", [bz2, gzip, lzma])
def test_damage_to_a_later_stream_never_drops_its_rows(tmp_path, codec):
    head, tail = codec.compress(HEAD), codec.compress(TAIL)
    for i in range(1, len(tail)):
        with pytest.raises(ValueError, match="damaged"):
            read(tmp_path, head + tail[:i])
    for i in range(len(tail)):
        flipped = tail[:i] + bytes([tail[i] ^ 0xFF]) + tail[i + 1 :]
        try:
            features, _ = read(tmp_path, head + flipped)
        except ValueError as error:
            assert "damaged" in str(error)
        else:  # The byte was of no account, as gzip's time stamp is.
            assert_array_equal(features.toarray(), FEATURES)


def test_preparation_takes_the_largest_indices_and_values(tmp_path):
    content = b"1 1:1e308 2000000000:3\n0 1:-1e308\n0 1:5e307\n"
    features, _ = read(tmp_path, content, prepare=True)
    assert features.shape == (3, 2_000_000_000)
    assert_array_equal(features.indices, [0, 1_999_999_999, 0])
    assert_allclose(features.data, [1, 1, 0.75])


@pytest.fixture
def fetch(monkeypatch):
    """Stands in for the download."""
    fetch = Mock(return_value=(scipy.sparse.csc_matrix(FEATURES), np.add(LABELS, 3)))
    monkeypatch.setitem(sys.modules, "libsvmdata", SimpleNamespace(fetch_dataset=fetch))
    monkeypatch.delenv("JAXAAP_DATA", raising=False)
    return fetch


def test_data_set_comes_from_the_named_folder(tmp_path, monkeypatch, fetch):
    (tmp_path / "w8a.gz").write_bytes(SPELLINGS["gzip"])
    assert_array_equal(problems.load_dataset("w8a", tmp_path)[0].toarray(), PREPARED)
    monkeypatch.setenv("JAXAAP_DATA", str(tmp_path))
    assert_array_equal(problems.load_dataset("w8a")[0].toarray(), PREPARED)
    with pytest.raises(
        FileNotFoundError, match=r"Get the file covtype\.libsvm\.binary"
    ):
        problems.load_dataset("covtype")
    fetch.assert_not_called()


def test_data_set_is_downloaded_if_no_folder_is_named(fetch):
    features, labels = problems.load_dataset("covtype")
    fetch.assert_called_once_with("covtype.binary")
    assert_array_equal(features.toarray(), PREPARED)
    assert_array_equal(labels, [1, -1, 1])


@pytest.mark.parametrize("error", [OSError, RuntimeError])
def test_failed_download_says_where_to_get_the_file(fetch, error):
    fetch.side_effect = error
    with pytest.raises(OSError, match=r"libsvmtools.*set JAXAAP_DATA"):
        problems.load_dataset("w8a")


def test_unknown_data_set_is_refused(fetch):
    with pytest.raises(ValueError, match="'w8a' or 'covtype'"):
        problems.load_dataset("w9a")


@pytest.mark.parametrize(
    "name, shape, gradient_norm",
    [("w8a", (45_546, 300), 0.6144473558892748), ("covtype", (581_012, 54), 0.0663348)],
)
@pytest.mark.slow
def test_real_data_is_prepared_as_in_the_paper(data_folder, name, shape, gradient_norm):
    features, labels = problems.load_dataset(name, data_folder)
    g, x0, args = problems.logistic_regression(features, labels)
    assert features.shape == shape
    assert_allclose(np.linalg.norm(g(x0, *args)), gradient_norm, rtol=1e-6)
