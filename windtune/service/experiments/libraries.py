"""The versions of the libraries that results depend on."""

from importlib import metadata

_LIBRARIES = (
    *("windtune", "optuna", "tensorflow", "keras"),
    *("numpy", "pandas", "scikit-learn", "lightgbm", "numba"),
)


def library_versions() -> dict[str, str]:
    """Each library's installed version, or ``unknown``. None of them is imported."""
    return {library: _version(library) for library in _LIBRARIES}


def _version(library: str) -> str:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return "unknown"
