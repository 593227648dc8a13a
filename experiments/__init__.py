"""Benchmarks and studies. Run one from the repository's root: `python -m experiments.speed`."""
