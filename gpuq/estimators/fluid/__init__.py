"""Fluid queues, event by event."""
