"""Lindley recursions and sums, step by step."""
