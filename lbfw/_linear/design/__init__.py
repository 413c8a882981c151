"""A regression's matrix, centred and scaled without a copy; `base` explains it."""

from lbfw._linear.design.base import Design
from lbfw._linear.design.dense import DenseDesign
from lbfw._linear.design.operator import Designed, design_of, stored_design
from lbfw._linear.design.sparse import SparseDesign

__all__ = ["DenseDesign", "Design", "Designed", "SparseDesign", "design_of", "stored_design"]
