"""Benchmarks. `python -m benchmarks --help` lists them."""

import splathloc  # noqa: F401  (before torch, so that OpenMP waits as it does in the product)
