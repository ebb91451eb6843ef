"""Scorers for models with selection, whose ``y`` has the NaN that stock scorers refuse."""

from skcmp.metrics._scorers import selected_scorer, selection_scorer

__all__ = ["selected_scorer", "selection_scorer"]
