"""Proximal Newton for a smooth loss and a sum over groups; `rounds` explains it."""

from lbfw._methods.newton.face import share_of_pull
from lbfw._methods.newton.lane import Anchor, Lane
from lbfw._methods.newton.rounds import Newton
from lbfw._methods.newton.start import best_free_x

__all__ = ["Anchor", "Lane", "Newton", "best_free_x", "share_of_pull"]
