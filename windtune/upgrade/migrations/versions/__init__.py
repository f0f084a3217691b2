"""What a released revision makes never changes, since users' databases have already run it."""
