"""Cross-validation for outcomes that scikit-learn would mistake for labels."""

from skcmp.model_selection._validation import cross_val_proba

__all__ = ["cross_val_proba"]
