"""The base of every table in an experiment file."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import pydantic

from windtune.errors import InputError, unknown_name

Count = Annotated[int, pydantic.Field(strict=True, ge=1)]


class Settings(pydantic.BaseModel):
    """Frozen, checked settings that refuse keys they do not know."""

    model_config = pydantic.ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, protected_namespaces=()
    )

    @pydantic.model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, values: Any) -> Any:
        if isinstance(values, Mapping):
            for key in values:
                if key not in cls.model_fields:
                    raise unknown_name("key", str(key), cls.model_fields)
        return values

    @classmethod
    def parse(cls, values: Mapping[str, Any], *, table: str = "") -> Self:
        """Check ``values``; a mistake becomes one `InputError` that says where it is."""
        try:
            return cls.model_validate(dict(values))
        except pydantic.ValidationError as error:
            problem = error.errors()[0]
            where = ".".join(str(part) for part in (table, *problem["loc"]) if part != "")
            if problem["type"] == "value_error":
                reason = str(problem["ctx"]["error"])
            elif problem["type"] == "missing":
                reason = "This key is required."
            else:
                reason = f"{problem['msg']}, not {problem['input']!r}."
            raise InputError(f"{where}: {reason}" if where else reason) from None
