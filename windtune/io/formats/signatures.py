"""Knows a format by a file's first bytes, also one that is not read."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from windtune.errors import InputError

GridFormat = Literal["GRIB", "NetCDF classic", "NetCDF"]

HEAD_BYTES = 1024  # every signature below lies within as many

_GRIDS: dict[bytes, GridFormat] = {
    rb"CDF[\x01\x02]": "NetCDF classic",
    rb"CDF\x05|\x89HDF\r\n\x1a\n": "NetCDF",
    rb".{0,200}?GRIB.{3}[\x01\x02]": "GRIB",  # a bulletin's heading may come first
}
_NOT_READ = {
    rb".{0,200}?BUFR...[\x02-\x04]": "a BUFR file",
    rb"\x0e\x03\x13\x01": "an HDF4 file",
    rb"MATLAB \d\.\d MAT": "a MATLAB file",
    rb"%PDF-": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "an image",
    rb"II\*\0|MM\0\*": "a TIFF image",
    rb"SQLite format 3": "an SQLite database",
    rb".{4}Standard (Jet|ACE) DB": "an Access database",
    rb"ARROW1\0|FEA1\0": "an Arrow or Feather file",
    rb"Obj\x01": "an Avro file",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x80[\x02-\x05]": "a Python pickle, which could run code",
    rb"RD[XA][23]\n|X\n\0\0\0": "an R data file",
    rb"TDSm": "a TDMS file",
    rb'"?TOB[123]"?,': "a Campbell logger's binary file",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!\x1a": "a RAR archive",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive",
    rb".{257}ustar[\0 ][0 ]": "a tar archive",
    rb"version https://git-lfs": "a Git LFS pointer, without the data",
    rb"(?i:(\xef\xbb\xbf)?\s*<(!doctype html|html)(?!.*<pre))": "a web page (HTML)",
    rb"(\xef\xbb\xbf)?\s*<(\?xml|[\w:]+\s+xmlns)": "an XML document",
}
SUPPORTED = "a text table, a workbook, Parquet, JSON, NetCDF or GRIB"


@dataclass
class GridFile:
    """A NetCDF or GRIB file on disk. ``member`` is its name in an archive."""

    path: Path
    format: GridFormat
    member: str = ""


def grid_format(head: bytes) -> GridFormat | None:
    """The format of a file that begins so, if it is NetCDF or GRIB."""
    found = (form for mark, form in _GRIDS.items() if re.match(mark, head[:HEAD_BYTES], re.DOTALL))
    return next(found, None)


def refuse_other_formats(head: bytes) -> None:
    for mark, what in _NOT_READ.items():
        if re.match(mark, head[:HEAD_BYTES], re.DOTALL):
            raise not_read(what)


def not_read(what: str) -> InputError:
    remedy = "Unpack it first." if what.endswith("archive") else f"Give the data as {SUPPORTED}."
    return InputError(f"This is {what}. windtune does not read that format. {remedy}")
