"""The paper's method with the settings that every experiment shares."""

import lbfw

# The paper gives no δ. With orthonormal rows the limit is 2, and its counts come out just inside.
DELTA = 1.9

# The paper's limit on iterations for noisy data.
MOST_NOISY_ITERATIONS = 1000


def to_residual(A, b, mu, tol, **options):
    """Iterate until ‖A x − b‖ ≤ tol ‖b‖."""
    stop = lbfw.stopping("residual", tol=tol)
    return lbfw.linearized_bregman(A, b, mu=mu, delta=DELTA, stop=stop, **options)


def to_noise(A, b, mu, noise_std):
    """Iterate until the residual is down to the noise."""
    stop = lbfw.stopping("discrepancy", noise_std=noise_std)
    return lbfw.linearized_bregman(
        A, b, mu=mu, delta=DELTA, stop=stop, max_iter=MOST_NOISY_ITERATIONS
    )
