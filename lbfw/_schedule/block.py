"""Solve a block of problems on the normal equations, and certify every answer."""

import numpy as np

from lbfw._linear.stacked import Stacked
from lbfw._methods.normal import normal_solver
from lbfw._problem.model import Model, per_model
from lbfw._proof.block import Certificates, Problems, certify_all
from lbfw._types import Array


@per_model
def _stacked(model: Model, count: int) -> Stacked:
    return Stacked(model.A, count)


def search_all(block: Problems, tol: float, max_iter: int) -> tuple[Certificates, Array]:
    """Return the answers, and the steps that each took. A problem whose λ is NaN is left out."""
    model = block.model
    count = block.lams.size
    correlations = _stacked(model, len(block.b)).rmatvecs(block.b)
    energies = np.einsum("ij,ij->i", block.b, block.b)
    x = np.zeros((count, model.A.n))
    solver = normal_solver(model)
    lams, steps = solver.solve_rows(
        correlations, energies, block.lams, block.radii, x, tol, max_iter
    )
    divisors = np.where(block.radii > 0, lams, block.lams)
    proofs = certify_all(
        block, _stacked(model, count), x, np.where(divisors > 0, divisors, 1.0), tol
    )
    proofs.error[np.isnan(lams)] = np.inf
    return proofs, steps
