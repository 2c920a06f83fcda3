"""Localizing in a map of several blocks: which to search, which to keep open, and which to believe."""
