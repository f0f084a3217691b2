"""From the cells that tell the time to seconds since 1970."""
