"""One finding of `windtune.doctor`."""

from typing import Literal, TypedDict


class Check(TypedDict):
    """``remedy`` is None only where the status is ``ok``. A warning does not stop a run."""

    name: str
    status: Literal["ok", "warning", "failed"]
    found: str
    remedy: str | None


def check(name: str, found: str, *, failed: str | None = None, warning: str | None = None) -> Check:
    """A finding, which is ``ok`` unless a remedy is given as ``failed`` or as ``warning``."""
    if failed:
        return Check(name=name, status="failed", found=found, remedy=failed)
    return Check(name=name, status="warning" if warning else "ok", found=found, remedy=warning)
