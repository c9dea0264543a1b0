"""Benchmarks: run `python -m benchmarks --help` in the checkout."""
