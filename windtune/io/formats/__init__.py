"""From the bytes of a file to its `Cells`, with a module for each format."""
