"""What watches a run: its limits, its history, the caller's rule, and why it ended."""
