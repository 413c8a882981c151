"""Numba plumbing: cached compilation, and calls through an address. No mathematics."""
