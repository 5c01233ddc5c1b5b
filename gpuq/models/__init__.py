"""Queues, sources and scenarios: plain immutable data."""
