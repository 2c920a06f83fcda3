"""Building a map of several blocks: which photos go where, and the index over them all."""
