"""Answers that take more than one minimiser: paths, the choice of λ, λ = 0 and a budget."""
