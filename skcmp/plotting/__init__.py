"""Plots of a fitted model, in the style of scikit-learn's displays. They need matplotlib."""

from skcmp.plotting._coefficients import CoefficientDisplay
from skcmp.plotting._correlation import CorrelationDisplay
from skcmp.plotting._margins import MarginsDisplay
from skcmp.plotting._prediction import PredictionDisplay

__all__ = ["CoefficientDisplay", "CorrelationDisplay", "MarginsDisplay", "PredictionDisplay"]
