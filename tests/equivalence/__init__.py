"""The parts of `tests.equivalence_sweep`."""
