"""Quantiles, shortfalls and buffer sizes, read off estimates of a falling measure at levels that a search picks."""
