"""Linear operators: the class, its compositions, and what converts to it."""
