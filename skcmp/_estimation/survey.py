"""The sampling design, under the name by which the estimation knows it."""

from skcmp._model.survey_designs import ClusterDesign as SurveyDesign

__all__ = ["SurveyDesign"]
