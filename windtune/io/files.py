"""Opens a file by what it holds and not by its name, within the limits on size."""

import bz2
import codecs
import contextlib
import difflib
import gzip
import io
import lzma
import os
import re
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa

from windtune.errors import InputError, unknown_name
from windtune.io import formats
from windtune.io.formats import GridFile
from windtune.io.hints import Hints
from windtune.io.json_text import cells_of_json
from windtune.io.options import Reading
from windtune.io.table import Cells
from windtune.io.text import cells_of_text
from windtune.io.typed import typed_cells
from windtune.io.workbook import cells_of_workbook

MAX_BYTES = 2 * 1024**3
_MEMORY_PER_BYTE = 7  # reading a plain CSV file of 44 MiB took 316 MiB at its peak
_CONTAINER_LIMITS = (
    Path("/sys/fs/cgroup/memory.max"),
    Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"),
)
_MAX_CELLS = 300_000_000
_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def open_cells(path: Path, options: Reading, hints: Hints) -> Iterator[Cells | GridFile]:
    """The file's table; a zip archive may hold several parts of one series.

    A grid is left on disk. One that had to be unpacked is there until the next item is taken.
    """
    if path.is_dir():
        if any((path / name).exists() for name in (".zgroup", "zarr.json")):
            raise formats.not_read("a Zarr store")
        raise InputError("This is a folder. Name the files in it.")
    if not path.exists():
        near = difflib.get_close_matches(path.name, [f.name for f in path.parent.glob("*")], n=1)
        raise InputError("No such file." + (f" Did you mean {near[0]!r}?" if near else ""))
    try:
        size = path.stat().st_size  # nothing, for a pipe
        with path.open("rb") as file:
            if size and (form := formats.grid_format(file.peek(formats.HEAD_BYTES))):
                yield GridFile(path, form)
                return
            _check_size(size)
            yield from _cells_in(path.read_bytes() if size else _bounded(file), options, hints)
    except (
        OSError,
        EOFError,
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
        RuntimeError,
    ) as error:
        raise InputError(f"The file cannot be read: {error}.") from None


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError("Unpacked, it is over the limit of 2 GiB. Export fewer columns or years.")
    if size * _MEMORY_PER_BYTE > (memory := _memory()):
        raise InputError(
            f"Unpacked, it is over {memory // _MEMORY_PER_BYTE >> 20:,} MiB, which is all that can "
            f"be read with {memory / 1024**3:.1f} GiB of memory. Export fewer columns or years."
        )


def _memory() -> int:
    """The bytes that the machine, its container and ``ulimit -v`` allow this process at most."""
    limits = [sys.maxsize]
    if sys.platform != "win32":
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits += (
            resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)
        )
    for file in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # there is none, or it says "max"
            limits.append(int(file.read_text()))
    return min(limit for limit in limits if limit > 0)


def _bounded(file: IO[bytes]) -> bytes:
    parts, size = [], 0
    while part := file.read(1 << 26):
        parts.append(part)
        _check_size(size := size + len(part))
    return b"".join(parts)


def _cells_in(content: bytes, options: Reading, hints: Hints) -> Iterator[Cells | GridFile]:
    for magic, opener in _PACKED.items():
        if content.startswith(magic):
            content = _bounded(opener(io.BytesIO(content)))
    if content.startswith(b"PAR1"):
        yield _parquet(content)
    elif content.startswith(b"\xd0\xcf\x11\xe0"):
        yield cells_of_workbook(content, options, hints)
    elif content.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        _check_size(sum(entry.file_size for entry in archive.infolist()))
        if "word/document.xml" in archive.namelist():
            raise formats.not_read("a Word document")
        if {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
            yield cells_of_workbook(content, options, hints)
        else:
            for name in _members(archive, options):
                for cells in _cells_in(_bounded(archive.open(name)), options, hints):
                    cells.member = name.lstrip("/")
                    yield cells
    elif form := formats.grid_format(content):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "grid").write_bytes(content)
            yield GridFile(Path(folder, "grid"), form)
    else:
        formats.refuse_other_formats(content)
        utf8, encoding = _as_utf8(content, options.encoding)
        cells = cells_of_json(utf8, options) or cells_of_text(utf8, options, hints)
        cells.how["encoding"] = encoding
        yield cells


def _members(archive: zipfile.ZipFile, options: Reading) -> list[str]:
    names = [
        name
        for name in archive.namelist()
        if not name.endswith(("/", ".zip")) and not name.startswith((".", "__MACOSX"))
    ]
    if options.sheet is not None:
        if options.sheet not in names:
            raise unknown_name("file in the archive", options.sheet, names)
        return [options.sheet]
    all_grids = bool(names) and all(re.search(r"\.(nc4?|gri?b2?)$", name) for name in names)
    if len({"".join(filter(str.isalpha, name)) for name in names}) != 1 and not all_grids:
        raise InputError(
            f"The archive holds {', '.join(names) or 'nothing'}. Choose one with --sheet."
        )
    return sorted(names)  # names that differ only in their digits are parts of one series


def _as_utf8(content: bytes, encoding: str | None) -> tuple[bytes, str]:
    encoding = encoding or next((e for mark, e in _MARKS.items() if content.startswith(mark)), None)
    head = content[:2000]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = (
            None if encoding is None and content.isascii() else content.decode(encoding or "utf-8")
        )
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise InputError(f"It is not {encoding} text ({error}). Set --encoding.") from None
        encoding = _legacy_encoding(content)
        text = content.decode(encoding, errors="replace")
    utf8 = content if text is None else text.removeprefix("\ufeff").encode()
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", utf8[:2000])) > 3:
        raise InputError(
            "It is neither a text table, nor a workbook, Parquet, JSON, NetCDF or GRIB."
        )
    return utf8.replace(b"\0", b""), encoding or "utf-8"


def _legacy_encoding(content: bytes) -> str:
    """Windows-1252, unless whole words are outside ASCII: a lone ° or ü tells nothing more."""
    high = np.frombuffer(content[:200_000], np.uint8) > 127
    if not (high[:-3] & high[1:-2] & high[2:-1] & high[3:]).any():
        return "cp1252"
    from charset_normalizer import from_bytes

    lines = dict.fromkeys(line for line in content[:200_000].splitlines() if not line.isascii())
    usual = ["cp1251", "gb18030", "cp932", "cp949", "cp950", "cp1253", "cp1252"]
    guess = from_bytes(b"\n".join(lines), cp_isolation=usual).best()
    return guess.encoding if guess else "cp1252"


def _parquet(content: bytes) -> Cells:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        if file.metadata.num_rows * file.metadata.num_columns > _MAX_CELLS:
            raise InputError(f"It has over {_MAX_CELLS:,} cells. Export fewer columns or years.")
        table = file.read()
    except pa.ArrowException as error:
        raise InputError(f"The Parquet file cannot be read: {error}") from None
    names = ["time" if name == "__index_level_0__" else name for name in table.column_names]
    return typed_cells(names, [column.combine_chunks() for column in table.columns])
