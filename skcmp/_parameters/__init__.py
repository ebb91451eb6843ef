"""The parameters: their names, the covariance structures, constraints, and coordinates."""
