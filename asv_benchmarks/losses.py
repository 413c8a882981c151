"""Race lbfw on counts, impulses and clipped sound, against the usual iterations in NumPy.

lbfw's time includes its proof. The others' times leave out every test. On stars and pictures they
are told when they are as near to the optimum; on sound they get the same time. `--wav` is a
recording to clip, in place of synthetic notes.
"""

import itertools
import time
from functools import partial

import numpy as np
import scipy.io.wavfile
from numpy.linalg import norm
from scipy import fft
from scipy.special import xlogy

from asv_benchmarks.benchmarks.cases import CLIPPINGS, LIGHTS, to_clip
from asv_benchmarks.benchmarks.problem import Family
from asv_benchmarks.racing import near_optimum
from asv_benchmarks.timing import best_time, milliseconds, show

HEADER = "lbfw, ms", "steps", "NumPy, ms", "steps", "speed-up"

# A peer is tested this often, and given up after this many times lbfw's time.
_CHECK_STEPS = 5
_PATIENCE = 8.0


def steps_to(iterates, is_good, seconds):
    """Return the time and the steps after which an iterate is good; infinity if too long."""
    spent = 0.0
    for steps in itertools.count(_CHECK_STEPS, _CHECK_STEPS):
        start = time.perf_counter()
        for _ in range(_CHECK_STEPS):
            x = next(iterates)
        spent += time.perf_counter() - start
        if is_good(x):
            return spent, steps
        if spent > seconds:
            return np.inf, steps


def as_function(A):
    """Return a symmetric periodic blur, or the identity, as NumPy does it quickest."""
    if A.orthonormal_rows:
        return lambda x: x
    impulse = np.zeros(A.input_shape)
    impulse[0, 0] = 1
    spectrum = fft.rfft2(A(impulse)).real
    return lambda x: fft.irfft2(spectrum * fft.rfft2(x), x.shape, overwrite_x=True)


def poisson(z, b):
    return np.sum(z - xlogy(b, z.clip(0)))


def richardson_lucy(blur, b, background, lam):
    x = np.full(b.shape, b.mean())
    while True:
        x = x * blur(b / (blur(x) + background)) / (1 + lam)
        yield x


def judge(case, cost, penalty):
    tol = case.options["tol"]
    return near_optimum(case.proven(tol=tol / 10).x.reshape(case.b.shape), tol, cost, penalty)


def row(label, case, race):
    """`race(seconds)` returns what `steps_to` does."""
    nit = case.proven().nit
    seconds = best_time(case.solve)
    theirs, steps = race(_PATIENCE * seconds)
    speed_up = f"{theirs / seconds:.1f}" if theirs < np.inf else f"over {_PATIENCE:.0f}"
    return [label, milliseconds(seconds), nit, milliseconds(theirs), steps, speed_up]


def race_stars(label, case):
    background = next(light[1] for name, light in LIGHTS.items() if label.startswith(f"{name},"))
    blur = as_function(case.A)
    lam = case.options["lam"]

    def cost(x):
        return poisson(blur(x) + background, case.b)

    is_good = judge(case, cost, penalty=lambda x: lam * x.sum())
    race = partial(steps_to, richardson_lucy(blur, case.b, background, lam), is_good)
    return row(label, case, race)


def gradient(x):
    out = np.zeros((2, *x.shape), x.dtype)
    np.subtract(x[1:], x[:-1], out=out[0, :-1])
    np.subtract(x[:, 1:], x[:, :-1], out=out[1, :, :-1])
    return out


def divergence(p):
    out = p[0] + p[1]
    out[1:] -= p[0, :-1]
    out[:, 1:] -= p[1, :, :-1]
    return out


def pdhg(name, blur, b, lam, tau):
    """Chambolle and Pock's method. Without a `blur`, the loss has the primal step."""
    x = b.copy()
    ahead = x
    p = np.zeros((2, *b.shape))
    y = np.zeros(b.shape)
    sigma = 1 / (tau * (16 if blur else 8))
    while True:
        p += sigma * gradient(ahead)
        p /= np.maximum(np.sqrt(p[0] ** 2 + p[1] ** 2) / lam, 1)
        z = x + tau * divergence(p)
        if blur and name == "l1":
            y = np.clip(y + 8 * sigma * (blur(ahead) - b), -1, 1)
            new = z - tau * blur(y)
        elif blur:
            y += 8 * sigma * blur(ahead)
            y = (y + 1 - np.sqrt((y - 1) ** 2 + 32 * sigma * b)) / 2
            new = np.maximum(z - tau * blur(y), 0)
        elif name == "l1":
            new = z - np.clip(z - b, -tau, tau)
        else:
            new = (z - tau + np.sqrt((z - tau) ** 2 + 4 * tau * b)) / 2
        ahead = 2 * new - x
        x = new
        yield x


def race_picture(label, case):
    name = case.options["loss"]
    blurred = not case.A.orthonormal_rows
    b = case.b
    blur = as_function(case.A)
    lam = case.options["lam"]

    def cost(x):
        return np.abs(blur(x) - b).sum() if name == "l1" else poisson(blur(x), b)

    is_good = judge(case, cost, penalty=lambda x: lam * norm(gradient(x), axis=0).sum())

    def race(seconds):
        best = (np.inf, 0)
        for share in (1e-2, 3e-2, 3e-3, 0.1, 1e-3):
            iterates = pdhg(name, blur if blurred else None, b, lam, share * b.max() / lam)
            found = steps_to(iterates, is_good, min(seconds, best[0]))
            best = found if found[0] <= best[0] else best
        return best

    return row(label, case, race)


def douglas_rachford(b, limit, threshold, length=1024):
    """On the coefficients of the same frame as lbfw's, of which it keeps the half that differ."""
    hop = length // 4
    window = np.sin(np.pi * np.arange(length) / length) ** 2 / np.sqrt(1.5)
    low = np.where(b <= -limit, -np.inf, b)
    high = np.where(b >= limit, np.inf, b)

    def analyse(sound):
        padded = np.pad(sound, (length - hop, length - 1))
        frames = np.lib.stride_tricks.sliding_window_view(padded, length)[::hop]
        return fft.rfft(frames * window, norm="ortho")

    def synthesise(c):
        quarters = (fft.irfft(c, norm="ortho") * window).reshape(-1, 4, hop)
        padded = np.zeros((len(c) + 3, hop))
        for k in range(4):
            padded[k : k + len(c)] += quarters[:, k]
        return padded.ravel()[length - hop :][: b.size]

    z = analyse(b)
    while True:
        sound = synthesise(z)
        consistent = sound.clip(low, high)
        c = z + analyse(consistent - sound)
        reflected = 2 * c - z
        z += reflected * (1 - threshold / np.maximum(np.abs(reflected), threshold)) - c
        yield consistent


def race_sound(label, case):
    """Douglas–Rachford gets lbfw's time, and keeps its best iterate under any threshold."""
    sound = case.x
    limit = np.abs(case.b).max()

    def decibels(estimate):
        return 20 * np.log10(norm(sound) / norm(estimate - sound))

    result = case.proven()
    seconds = best_time(case.solve)
    theirs = []

    def record(estimate):
        theirs.append(decibels(estimate))

    for each in (0.1, 0.3, 1.0):
        _, steps = steps_to(douglas_rachford(case.b, limit, each * limit), record, seconds)
    levels = decibels(case.b), decibels((case.A @ result.x).real), max(theirs)
    return [label, milliseconds(seconds), result.nit, steps, *(f"{dB:.2f}" for dB in levels)]


def stars(cases):
    show(["Richardson–Lucy", *HEADER], [race_stars(*each) for each in cases.of("stars")])


def pictures(cases):
    show(["PDHG", *HEADER], [race_picture(*each) for each in cases.of("spoilt")])


def sound(cases, wav=None):
    recorded = Family({"recording": lambda rng: to_clip(scipy.io.wavfile.read(wav)[1])}, CLIPPINGS)
    rows = [race_sound(*each) for each in cases.of(recorded if wav else "sound")]
    show(["", "ms", "steps", "theirs", "dB, input", "lbfw", "theirs"], rows)


TABLES = stars, pictures, sound
