"""Penalties: the public class, and the compiled form that methods work with."""
