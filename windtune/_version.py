"""The release's number, where every layer can import it."""

__version__ = "3.0.0"
