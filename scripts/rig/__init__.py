"""Drives flowproof from outside, for the demo, the integration tests and the benchmarks."""
