"""Race lbfw on tall matrices, to a gap of 1e-4: one λ, and a path of a hundred.

Then time least squares with little or no penalty, on matrices and on scans.

Run it under ``taskset -c 0``, with the extra ``lbfw[bench]``. The peers get Fortran order, and
scikit-learn the quicker of its two ways, with AᵀA and without.
"""

import time
from functools import partial

import numpy as np
import scipy.optimize
import scipy.sparse
from sklearn.linear_model import Lasso, lasso_path

from asv_benchmarks import peers
from asv_benchmarks.benchmarks.cases import CASES
from asv_benchmarks.racing import quickest
from asv_benchmarks.timing import best_times, geometric_mean, milliseconds, show, three_digits

TOL = 1e-4

# A call of under these seconds may have been mostly compilation or noise.
_SHORT = 10.0


def one_lam(A, b, lam):
    options = {"alpha": lam / len(b), "max_iter": 100_000, "copy_X": False}
    ladders = [peers.estimator_ladder(Lasso, A, b, precompute=p, **options) for p in (True, False)]
    return quickest(ladders, lambda x: peers.lasso_gap(A, b, x, lam) <= TOL)


def whole_path(A, b, lams):
    def run(tol):
        return lasso_path(A, b, alphas=lams / len(b), tol=tol, max_iter=100_000, copy_X=False)[1]

    ladder = [partial(run, tol) for tol in np.geomspace(1e-5, 1e-11, 7)]
    return quickest([ladder], lambda x: peers.path_gap(A, b, x, lams) <= TOL)


def heat(problem):
    """Return scikit-learn's seconds, and lbfw's in Fortran and in C order."""
    columns = np.asfortranarray(problem.A)
    peer = whole_path if problem.function == "path" else one_lam
    _, theirs = peer(columns, problem.b, **problem.options)
    return best_times([theirs, problem._replace(A=columns).proven, problem.proven], rounds=1)


def tall(cases):
    lines = []
    ratios = []
    for name, forms in cases.forms_of("tall"):
        times = np.array([heat(problem) for problem in forms.values()])
        ratios.append(times[:, :1] / times[:, 1:])
        pairs = zip(times[:, 1], ratios[-1], strict=True)
        lines.append([name, *(f"{milliseconds(own)}: {f:.1f}, {c:.1f}" for own, (f, c) in pairs)])
    print("Each cell has lbfw's ms in Fortran order, and its speed-up in that and in C order.")
    show(["", *CASES["tall"].forms], lines)
    means = [geometric_mean(each) for each in np.reshape(ratios, (-1, 6)).T]
    print("Geometric means:", *(f"{mean:.1f}" for mean in means))


def cpu_seconds(function):
    """Return the time of a call, the better of two if it is short, and its result."""
    times = []
    while len(times) < 2 and sum(times) < _SHORT:
        start = time.process_time()
        result = function()
        times.append(time.process_time() - start)
    return min(times), result


def over_yardstick(problem, limit):
    """Time λ = 0 over `lstsq`, or with bounds or a sparse A over λ = 1e-4. A star: unproven."""
    seconds, result = cpu_seconds(partial(problem.solve, max_time=limit))
    if len(problem.options) == 1 and not scipy.sparse.issparse(problem.A):
        theirs, _ = cpu_seconds(partial(np.linalg.lstsq, problem.A, problem.b))
        mark = ""
    else:
        theirs, other = cpu_seconds(partial(problem.solve, lam=1e-4, max_time=limit))
        mark = "*" * (not other.success)
    return f"{seconds:.2f}{'*' * (not result.success)}: {seconds / theirs:.1f}{mark}"


def no_penalty(cases, limit=30.0):
    print("Each cell has the seconds at λ = 0, and those over `lstsq`'s or over λ = 1e-4's.")
    lines = [
        [name, *(over_yardstick(problem, limit) for problem in forms.values())]
        for name, forms in cases.forms_of("no_penalty")
    ]
    show(["", *CASES["no_penalty"].forms], lines)


def lbfgsb(problem, x, limit):
    """Return the seconds in which L-BFGS-B comes within `TOL` of x's objective, and reaches it."""
    A, b, _, options = problem
    lam = options["lam"]

    def cost(x):
        residual = A @ x - b
        return residual @ residual / 2 + lam * x.sum(), A.H @ residual + lam

    ours = cost(x)[0]
    targets = np.array([ours + TOL * (lam * x.sum() or ours), ours])
    seconds = np.full(2, np.inf)
    start = time.process_time()

    def watch(intermediate_result):
        now = time.process_time() - start
        np.minimum(seconds, now, out=seconds, where=intermediate_result.fun <= targets)
        if now > limit or seconds[1] < np.inf:
            raise StopIteration

    endless = {"ftol": 0, "gtol": 0, "maxiter": 10**7, "maxfun": 10**7}
    bounds = scipy.optimize.Bounds(*options["bounds"])
    scipy.optimize.minimize(cost, 0 * x, jac=True, bounds=bounds, callback=watch, options=endless)
    return seconds


def scans(cases, limit=30.0):
    lines = []
    for name, problem in cases.of("scans"):
        seconds, result = cpu_seconds(partial(problem.solve, max_time=limit))
        theirs = map(three_digits, lbfgsb(problem, result.x, limit))
        lines.append([name, result.status.name, result.nit, three_digits(seconds), *theirs])
    show(["seconds", "status", "steps", "lbfw", "L-BFGS-B within tol", "and as near"], lines)


TABLES = tall, no_penalty, scans
