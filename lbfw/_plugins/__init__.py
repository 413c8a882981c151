"""Finding operators and stopping rules by name."""
