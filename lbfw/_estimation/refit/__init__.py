"""Pruning and refitting: least squares on the entries that stand out of the noise.

An entry is worth keeping if it lowers the squared residual by more than `Model.price` noise
variances. `Batch` judges all entries at once, which needs columns that are nearly orthogonal.
`Stepwise` is exact for any columns, and slower.
"""
