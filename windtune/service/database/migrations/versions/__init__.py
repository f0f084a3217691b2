"""A released revision is never edited: users' databases have already run it."""
