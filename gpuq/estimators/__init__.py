"""Estimators: each turns a question into a plan, and has a NumPy twin of its kernel."""
