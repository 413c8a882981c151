"""Compiled loops over plain arrays. They check nothing and know nothing of plugins."""
