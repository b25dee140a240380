"""Benchmarks pgsindi beside its peers. README.md has the method."""
