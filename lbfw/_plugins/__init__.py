"""Finding operators, penalties and stopping rules by name."""
