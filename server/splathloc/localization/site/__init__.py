"""A map of several blocks: which to open and search, and which capture to believe."""
