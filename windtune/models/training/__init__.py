"""The trainer, its two engines, and the export of what they have trained."""
