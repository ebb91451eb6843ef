"""Which parameters the constraints fix, and which they only tie to others."""

from __future__ import annotations

from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from skcmp._estimation.results import Results
from skcmp._parameters.constraints import working_equalities

TIED_MARK = "(c)"
#: A parameter with less than this part in every direction that the constraints allow is fixed.
_ROUNDING = 1e-10


class Restrictions(NamedTuple):
    """`fixed` and `tied` hold parameters' names, and `texts` the constraints as written."""

    fixed: set[str]
    tied: set[str]
    texts: list[str]

    @classmethod
    def of(cls, results: Results) -> Restrictions:
        layout, ties = results.reported.layout, results.system.ties
        matrix, _, texts = working_equalities(results.options.constraints, layout, ties)
        if not texts:
            return cls(set(), set(), [])
        involved = np.count_nonzero(matrix, axis=0) > 0
        names = list(compress(layout.names, involved))
        # Equal column norms keep a constraint such as a = 1e-12 * b from seeming to fix a.
        columns = matrix[:, involved] / np.linalg.norm(matrix[:, involved], axis=0)
        moves = np.linalg.norm(null_space(columns), axis=1) > _ROUNDING
        fixed = set(compress(names, ~moves))
        return cls(fixed, set(names) - fixed, list(dict.fromkeys(texts)))
