"""Opens a file by what it holds and not by its name, within the limits on size."""

import bz2
import difflib
import gzip
import io
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import charset_normalizer

from windtune.errors import InputError, unknown_name
from windtune.io.formats import signatures
from windtune.io.formats.json_text import cells_of_json
from windtune.io.formats.signatures import GridFile
from windtune.io.formats.text import cells_of_text
from windtune.io.formats.typed import cells_of_parquet
from windtune.io.formats.workbook import cells_of_workbook
from windtune.io.options import Reading
from windtune.io.plan import ReadingPlan
from windtune.io.table import Cells
from windtune.runtime import devices

MAX_BYTES = 2 * 1024**3
_MEMORY_PER_BYTE = 7  # reading a plain CSV file of 44 MiB took 316 MiB at its peak
_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_UNICODE = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]


def open_cells(path: Path, options: Reading, plan: ReadingPlan) -> Iterator[Cells | GridFile]:
    """The file's table; a zip archive may hold several parts of one series.

    A grid is left on disk. One that had to be unpacked is there until the next item is taken.
    """
    if path.is_dir():
        if any((path / name).exists() for name in (".zgroup", "zarr.json")):
            raise signatures.not_read("a Zarr store")
        raise InputError("This is a folder. Name the files in it.")
    if not path.exists():
        near = difflib.get_close_matches(path.name, [f.name for f in path.parent.glob("*")], n=1)
        raise InputError("No such file." + (f" Did you mean {near[0]!r}?" if near else ""))
    try:
        size = path.stat().st_size  # nothing, for a pipe
        with path.open("rb") as file:
            if size and (form := signatures.grid_format(file.peek(signatures.HEAD_BYTES))):
                yield GridFile(path, form)
                return
            _check_size(size)
            yield from _cells_in(path.read_bytes() if size else _bounded(file), options, plan)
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
    memory = devices.memory().amount
    if size * _MEMORY_PER_BYTE > memory:
        raise InputError(
            f"Unpacked, it is over {memory // _MEMORY_PER_BYTE >> 20:,} MiB, which is all that can "
            f"be read with {memory / 1024**3:.1f} GiB of free memory. Export fewer columns or "
            "years."
        )


def _bounded(file: IO[bytes]) -> bytes:
    """All of a file whose size is not known beforehand."""
    parts = []
    while part := file.read(1 << 26):
        parts.append(part)
        _check_size(sum(map(len, parts)))
    return b"".join(parts)


def _cells_in(content: bytes, options: Reading, plan: ReadingPlan) -> Iterator[Cells | GridFile]:
    for magic, opener in _PACKED.items():
        if content.startswith(magic):
            content = _bounded(opener(io.BytesIO(content)))
    if content.startswith(b"PAR1"):
        yield cells_of_parquet(content)
    elif content.startswith(b"\xd0\xcf\x11\xe0"):
        yield cells_of_workbook(content, options, plan)
    elif content.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        _check_size(sum(entry.file_size for entry in archive.infolist()))
        if "word/document.xml" in archive.namelist():
            raise signatures.not_read("a Word document")
        if {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
            yield cells_of_workbook(content, options, plan)
        else:
            for name in _members(archive, options):
                for cells in _cells_in(_bounded(archive.open(name)), options, plan):
                    cells.member = name.lstrip("/")
                    yield cells
    elif form := signatures.grid_format(content):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "grid").write_bytes(content)
            yield GridFile(Path(folder, "grid"), form)
    else:
        signatures.refuse_other_formats(content)
        utf8, encoding = _as_utf8(content, options.encoding, plan)
        cells = cells_of_json(utf8, options) or cells_of_text(utf8, options, plan)
        cells.note(encoding=encoding)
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


def _as_utf8(content: bytes, encoding: str | None, plan: ReadingPlan) -> tuple[bytes, str]:
    """The text in UTF-8, and the encoding that it was in."""
    if encoding is None:
        # Code pages cannot be told apart by a lone ° or ü, so only one is a candidate.
        is_legacy = plan.encoding and not plan.encoding.lower().startswith("utf")
        candidates = [*_UNICODE, str(plan.encoding) if is_legacy else "cp1252"]
        found = charset_normalizer.from_bytes(content, cp_isolation=candidates).best()
        if found is None:
            raise InputError(
                "It looks like neither a text table in Unicode or Windows-1252, nor a workbook, "
                "Parquet, JSON, NetCDF or GRIB. If it is text, give its code page with --encoding, "
                "such as cp1251, gb18030, cp932 or cp949."
            )
        encoding = found.encoding.replace("_", "-")
    try:
        text = content.decode(encoding)
    except (UnicodeError, LookupError) as error:
        raise InputError(f"It is not {encoding} text ({error}). Set --encoding.") from None
    return text.removeprefix("\ufeff").replace("\0", "").encode(errors="replace"), encoding
