"""From the other cells to numbers."""
