"""The base of all that is fitted and saved: frozen fields of plain numbers and text."""

from typing import Annotated, Any

import numpy as np
import pydantic
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]

Numbers = Annotated[
    Floats,
    pydantic.PlainValidator(lambda values: np.asarray(values, float)),
    pydantic.PlainSerializer(lambda values: values.tolist()),
]
"""A field that is an array in memory and nested lists in JSON."""


class PlainData(pydantic.BaseModel):
    """Goes to JSON and back with ``model_dump_json`` and ``model_validate_json``."""

    model_config = pydantic.ConfigDict(
        frozen=True, arbitrary_types_allowed=True, ser_json_inf_nan="constants", defer_build=True
    )
