"""What a caller declares, `Penalty`, and each kind of `Part` that it can be a sum of."""
