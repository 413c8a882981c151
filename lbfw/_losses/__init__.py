"""Losses: the public class, and how it becomes one of `_functions`."""
