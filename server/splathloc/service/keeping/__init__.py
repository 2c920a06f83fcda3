"""Keeps refused frames on disk, for `extend` to add to their maps."""
