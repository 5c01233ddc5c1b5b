"""Benchmarks, side by side in one run: python -m experiments.bench [SECTION ...]"""
