"""Refuse a sample that A does not see, and whose loss is then infinite for every x."""

import numpy as np

from lbfw import _checks
from lbfw._setup.setup import Setup
from lbfw._types import Array


def _is_blind(setup: Setup) -> Array:
    """Return which rows are zero. No other maps a random x to exactly zero."""
    A = setup.model.A
    image = A.matvec(np.random.default_rng(0).standard_normal(A.n))
    return np.count_nonzero(image.reshape(-1, setup.widths.y), axis=1) == 0


def require_finite_loss(setup: Setup, samples: Array) -> None:
    """Test the samples that are used, if the loss has a domain: a count needs a positive mean."""
    loss = setup.loss
    if loss is None or not loss._loss_kind.has_domain:
        return
    is_blind = _is_blind(setup)
    if not is_blind.any():
        return
    functions = loss._functions_on(samples)
    assert functions is not None
    residual = np.where(is_blind, functions.data, 0.0)
    is_outside = residual != residual.clip(*functions.domain)
    is_hopeless = is_blind & (is_outside | np.isinf(functions.value(residual)))
    if not is_hopeless.any():
        return
    in_b = np.zeros(setup.layout.operator.output_shape, bool)
    rows = setup.kept(np.arange(in_b.size))
    in_b.flat[rows[is_hopeless]] = True
    remedies = [f"allow for them with the loss's {name}" for name in loss._parameters]
    remedies.append("leave them out with a sample_weight of zero")
    raise ValueError(
        f"sample {_checks.position(in_b)} of b is {samples[is_hopeless][0]:g}, but its row of A is "
        f"zero, so {loss!r} is infinite for every x. Such samples are {in_b.sum()} of "
        f"{in_b.size}; {', or '.join(remedies)}"
    )
