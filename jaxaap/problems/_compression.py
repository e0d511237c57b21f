"""Compressed files, read whole or not at all."""

import bz2
import gzip
import lzma
import zlib
from collections.abc import Callable
from typing import Any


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
    # `bz2.decompress` and `lzma.decompress` pass over a later stream that is damaged.
    parts = []
    while raw:
        decompressor = new_decompressor()
        parts.append(decompressor.decompress(raw))
        if not decompressor.eof:
            raise EOFError(f"stream {len(parts)} is cut short")
        raw = decompressor.unused_data.lstrip(b"\0\r\n")  # These may pad a stream.
    return b"".join(parts)
