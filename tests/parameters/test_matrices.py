"""Products that skip zeros, against the plain ones."""

import numpy as np
from scipy.linalg import block_diag

from skcmp._parameters.matrices import in_basis


def test_a_wide_basis_with_blocks_and_a_dense_row():
    rng = np.random.default_rng(0)
    basis = block_diag(*rng.normal(size=(4, 72, 70)))
    basis[-1] = rng.normal(size=280)
    matrix = rng.normal(size=(288, 288))
    np.testing.assert_allclose(in_basis(matrix, basis), basis.T @ matrix @ basis, atol=1e-10)
