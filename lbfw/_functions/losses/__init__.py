"""The losses f: what a caller declares, `Loss`, and the `Misfit` that methods work with."""
