"""Check what the caller passed, turn it into a problem, and turn the answer back."""
