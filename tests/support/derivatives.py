"""Numerical derivatives, by central differences."""

import numpy as np


def jacobian(function, point, step=1e-6):
    """Shape (*values, len(point))."""
    moves = step * np.eye(len(point))
    changes = [np.subtract(function(point + move), function(point - move)) for move in moves]
    return np.moveaxis(np.array(changes), 0, -1) / (2 * step)


def hessian(function, point, step=1e-4):
    return jacobian(lambda near: jacobian(function, near, step), point, step)
