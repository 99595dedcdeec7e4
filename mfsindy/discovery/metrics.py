"""How far the coefficients of a discovered equation are from the true ones.

The measures are those of Meng and Qiu's paper on multi-fidelity sparse identification, whose method this
package builds on. This is the only code that sees a true equation.
"""

from collections.abc import Mapping

import numpy as np
from sympy import Expr

Coefficients = Mapping[tuple[str, Expr], float]
"""(left-hand side, term) -> non-zero coefficient."""


def compare(found: Coefficients, truth: Coefficients) -> dict[str, float]:
    """Return the errors of the coefficients that were found.

    `e_inf` is the largest relative error of a true coefficient, and `e_2` the relative error in the
    Euclidean norm. `tpr`, the true positivity ratio, is the number of terms that are both found and true,
    divided by the number that are either. It is 1 for exactly the true terms.
    """
    keys = list({**truth, **found})
    estimate, true = (np.array([side.get(key, 0.0) for key in keys]) for side in (found, truth))
    error = estimate - true
    return {
        "e_inf": float(np.max(np.abs(error[true != 0] / true[true != 0]))),
        "e_2": float(np.linalg.norm(error) / np.linalg.norm(true)),
        "tpr": len(found.keys() & truth.keys()) / len(keys),
    }
