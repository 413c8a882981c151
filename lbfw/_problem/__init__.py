"""Checked arguments become a problem in the units and layout that the methods use."""
