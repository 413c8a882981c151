"""Estimators for scikit-learn. They need the extra ``[sklearn]``."""

try:
    from sklearn.utils.validation import validate_data  # noqa: F401
except ImportError as error:
    raise ImportError(
        "lbfw.estimators needs scikit-learn 1.6 or later: install lbfw with the extra [sklearn]"
    ) from error

from lbfw.estimators._lasso import Lasso, LassoCV
from lbfw.estimators._logistic import SparseLogisticRegression, SparseLogisticRegressionCV

__all__ = ["Lasso", "LassoCV", "SparseLogisticRegression", "SparseLogisticRegressionCV"]

for _name in __all__:  # so that a pickle names no private module
    globals()[_name].__module__ = __name__
