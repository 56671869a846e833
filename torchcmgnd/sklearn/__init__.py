"""Estimators for scikit-learn. Importing this module needs scikit-learn."""

try:
    from sklearn.utils.validation import validate_data  # noqa: F401
except ImportError as error:
    raise ImportError(
        "torchcmgnd.sklearn needs scikit-learn 1.6 or later: pip install scikit-learn"
    ) from error

from .one_feature import ConstrainedMixture
from .several_features import MultivariateMixture

__all__ = ["ConstrainedMixture", "MultivariateMixture"]
