"""Segments on disk: what is held, for how long, and how it survives a power cut."""
