"""Each kind of loss that a caller can declare. Bound to data, it makes a `Misfit`."""
