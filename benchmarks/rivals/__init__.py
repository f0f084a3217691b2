"""windtune against other tools, on the same data, split and cores."""
