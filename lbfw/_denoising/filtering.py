"""The linear half of message passing, by products alone.

Ma and Ping, "Orthogonal AMP" (2017). Let x be off by white errors of variance v, and b by noise of
variance σ². For any function p, with κ the mean of the diagonal of Aᴴ p(A Aᴴ) A,

    r = x + Aᴴ p(A Aᴴ) (b − A x) / κ

is the true x in errors that are like Gaussian noise. Their variance τ is least for
p(θ) = 1 / (v θ + σ²). Here p is the polynomial that conjugate gradients make for that on a few
nodes θ, which stand for the spectrum (Lanczos quadrature). So τ is known beforehand, and the degree
is no higher than pays. With orthonormal rows it is zero.
"""

import math
from typing import NamedTuple

import numpy as np

from lbfw._denoising.linear import LinearModel
from lbfw._linear import probing
from lbfw._types import Array

# The spectrum gets so many nodes, and p at most so many terms.
_NODES = 12
_MOST_TERMS = 9

# Where r's errors are under this share of x's, a smaller τ is not worth more products.
_AMPLE_GAIN = 0.1

# One residual lowers a variance to no less than this share. Too small a τ takes noise for signal,
# and so confirms itself.
_LEAST_RATIO = 0.3


class Variances(NamedTuple):
    error: float  # v
    noise: float  # σ²


class Filter(NamedTuple):
    """The polynomial p."""

    made_for: Variances
    steps: list[tuple[float, float]]  # of conjugate gradients: each one's momentum and length
    values: Array  # at the nodes


class Channel:
    """A with its columns scaled to norm one, and without those that are zero.

    Attributes
    ----------
    norms : ndarray
        What each column has been divided by.
    gain : float
        The mean square that errors of variance one in x give an entry of A x.
    """

    def __init__(self, model: LinearModel) -> None:
        self._model = model
        self.norms: Array = np.sqrt(model.squared_norms[model.seen])
        m = model.m
        n = self.norms.size
        probe = np.random.default_rng(0).choice([-1.0, 1.0], round(min(m, n) * model.width))
        if m <= n:
            nodes, masses = probing.quadrature(self.matvec, self.rmatvec, probe, _NODES)
        else:
            nodes, masses = probing.quadrature(
                lambda y: self.rmatvec(y).view(float),
                lambda x: self.matvec(x.view(model.dtype)),
                probe,
                _NODES,
            )
        self._nodes = np.append(nodes, 0.0)
        # The share of the eigenvalues of A Aᴴ at each node, and the same for AᴴA but for zero.
        self._of_rows = np.append(masses * min(m, n), max(m - n, 0)) / m
        self._of_columns = self._of_rows * m / n
        self.gain = float(self._of_rows @ self._nodes)

    def in_full(self, values: Array) -> Array:
        """Return them with a zero for each column of zeros."""
        if values.size == self._model.n:
            return values
        full = np.zeros(self._model.n, values.dtype)
        full[self._model.seen] = values
        return full

    def matvec(self, x: Array) -> Array:
        return self._model.matvec(self.in_full(x / self.norms))

    def rmatvec(self, y: Array) -> Array:
        return self._model.rmatvec(y)[self._model.seen] / self.norms

    def _kappa(self, values: Array) -> float:
        return float(self._of_columns @ (self._nodes * values))

    def seen_variance(self, values: Array, variances: Variances) -> float:
        """Return τ for the p that has these values."""
        scaled = values / self._kappa(values)
        leak = max(self._of_columns @ (self._nodes * scaled) ** 2 - 1, 0)
        noise_gain = self._of_columns @ (self._nodes * scaled**2)
        return float(leak * variances.error + noise_gain * variances.noise)

    def filter(self, variances: Variances, slack: float) -> Filter:
        """Return the first p whose τ is within this share of the least."""
        diagonal = variances.error * self._nodes + variances.noise
        least = self.seen_variance(1 / diagonal, variances)
        enough = least + slack * max(least, _AMPLE_GAIN * variances.error)
        metric = self._of_columns * self._nodes
        values = direction = np.zeros(diagonal.size)
        steps: list[tuple[float, float]] = []
        last_square = math.inf
        while len(steps) < _MOST_TERMS:
            residual = 1 - diagonal * values
            square = metric @ residual**2
            direction = residual + square / last_square * direction
            length = square / (metric @ (diagonal * direction**2))
            values = values + length * direction
            steps.append((square / last_square, length))
            last_square = square
            if self.seen_variance(values, variances) <= enough:
                break
        return Filter(variances, steps, values)

    def apply(self, p: Filter, z: Array) -> tuple[Array, float]:
        """Return Aᴴ p(A Aᴴ) z / κ, and the mean of z times p(A Aᴴ) z."""
        residual = direction = z
        correction: Array = np.zeros(self.norms.size, self._model.dtype)
        kappa = self._kappa(p.values)
        energy = 0.0
        for count, (momentum, length) in enumerate(p.steps, 1):
            direction = residual + momentum * direction
            back = self.rmatvec(direction)
            correction += length / kappa * back
            energy += length * float(z @ direction)
            if count < len(p.steps):
                image = p.made_for.error * self.matvec(back) + p.made_for.noise * direction
                residual = residual - length * image
        return correction, energy / self._model.m

    def split(self, p: Filter, energy: float, least_noise: float) -> Variances:
        """Return the variances that explain this `energy`, with v as near to p's as may be."""
        for_error = float(self._of_rows @ (self._nodes * p.values))
        for_noise = float(self._of_rows @ p.values)
        least_noise = max(least_noise, _LEAST_RATIO * p.made_for.noise)
        noise = max((energy - for_error * p.made_for.error) / for_noise, least_noise)
        error = (energy - for_noise * noise) / for_error
        return Variances(error=max(error, _LEAST_RATIO * p.made_for.error), noise=noise)
