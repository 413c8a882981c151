"""Estimates that go beyond one minimiser: paths, the choice of λ, and `denoise`."""
