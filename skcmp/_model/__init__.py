"""From equations and columns to a system with named parameters, and to the likelihood's arrays."""
