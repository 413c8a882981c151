"""Which method runs when, and which of their answers is returned."""
