"""Audits, benchmarks and reproductions of the literature. Not installed with gpuq."""
