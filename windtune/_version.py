"""The release's number, where every layer can import it."""

__version__ = "4.0.0"
