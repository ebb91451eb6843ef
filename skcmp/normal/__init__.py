"""Probabilities of boxes under a multivariate normal distribution, with their gradients."""

from ._public import box_logprob

__all__ = ["box_logprob"]
