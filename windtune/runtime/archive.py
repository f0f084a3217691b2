"""The container of all that is stored with arrays: an ``.npz`` file with a JSON record in it."""

import io
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from windtune.arrays import Array


def pack(record: Mapping[str, Any], arrays: Mapping[str, Array], *, compress: bool = True) -> bytes:
    """``record``, which JSON can hold, and the arrays as the bytes of one file."""
    buffer, text = io.BytesIO(), np.frombuffer(json.dumps(record).encode(), np.uint8)
    save = np.savez_compressed if compress else np.savez
    save(buffer, allow_pickle=False, record=text, **arrays)
    return buffer.getvalue()


def unpack(content: bytes) -> tuple[dict[str, Any], dict[str, Array]]:
    """The inverse of `pack`. It unpickles nothing."""
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        arrays = dict(archive)
    return json.loads(arrays.pop("record").tobytes()), arrays
