"""Race lbfw on the data of real instruments, against what their users run today.

It needs the extra ``lbfw[bench]`` and lbfw-wavelets; BART joins if `bart` is on the path. Each file
that the folder `--data` lacks is replaced by a generated stand-in:

    mri_brain_8coil.npz        `kspace`, (coils, height, width), centred, zero where not sampled
    ct_tooth.npz               `sinogram`, (views, detectors), and its `angles`
    storm_test.dax             big-endian 16-bit frames of 256 x 256
    audio_trumpet.wav          mono
    seismic_mobil_gather.npy   (traces, samples)

For `--only`, these are brain, tooth, blinking, trumpet and seismic. `tolerances` times the tooth,
the brain and deblurring under each loss at the default `tol`, against 1e-2.
"""

import dataclasses
import itertools
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pylops
import pywt
import scipy.fft
import scipy.interpolate
import scipy.io.wavfile
import scipy.ndimage
import scipy.sparse
from numpy.linalg import norm

from asv_benchmarks.benchmarks import instruments as models
from asv_benchmarks.benchmarks.cases import CASES
from asv_benchmarks.benchmarks.instruments import MRI_LAM, STORM_LAM
from asv_benchmarks.benchmarks.variation import few_views
from asv_benchmarks.losses import divergence, gradient, steps_to
from asv_benchmarks.racing import near_optimum
from asv_benchmarks.timing import best_times, milliseconds, show

PYLOPS = "PyLops' FISTA, 200 steps"
RELAXATION = 1.7


def line(job, pose, peer, theirs, remark=""):
    """lbfw's time includes `pose`, which builds the problem and its operators."""
    own, other = best_times([lambda: pose().proven(), theirs], rounds=2)
    return [job, milliseconds(own), peer, milliseconds(other), f"{other / own:.1f}", remark]


def bart(folder, kspace, maps, regulariser):
    """Write the arrays in BART's format; return the call of 100 steps of `pics`."""
    for name, array in (("kspace", kspace), ("maps", maps)):
        coils, height, width = array.shape
        Path(folder, f"{name}.hdr").write_text(f"# Dimensions\n{width} {height} 1 {coils}\n")
        array.astype(np.complex64).tofile(Path(folder, f"{name}.cfl"))
    command = ["bart", "pics", "-w1", "-i100", "-R", f"{regulariser}:3:0:{MRI_LAM}"]
    command += ["kspace", "maps", "image"]
    return partial(subprocess.run, command, cwd=folder, check=True, capture_output=True)


def with_maps(kspace):
    import sigpy.mri.app as apps

    return kspace, apps.EspiritCalib(kspace, show_pbar=False).run()


def coil_pdhg(kspace, maps, tau):
    """Chambolle and Pock's method, overrelaxed, on wavelets plus total variation in complex64."""
    height, width = maps.shape[1:]
    padding = (0, -height % 16), (0, -width % 16)
    b, maps = np.fft.ifftshift([kspace, maps], axes=(2, 3))  # so that no step shifts the coils
    conjugates = maps.conj()
    mask = b[0] != 0
    b = b[:, mask]
    spectra = np.zeros_like(maps)

    def adjoint(y):
        spectra[:, mask] = y
        return np.fft.fftshift((conjugates * scipy.fft.ifft2(spectra, norm="ortho")).sum(axis=0))

    def analyse(x):
        return pywt.coeffs_to_array(pywt.wavedec2(np.pad(x, padding), "db4", "periodization", 4))

    x = adjoint(b)
    s, bands = analyse(0 * x)
    y = np.zeros_like(b)
    p = gradient(0 * x)
    sigma = 1 / (2 * tau)  # y has half of the duals' steps, and p and s a quarter each
    while True:
        of_s = pywt.waverec2(pywt.array_to_coeffs(s, bands, "wavedec2"), "db4", "periodization")
        move = tau * (divergence(p) - adjoint(y) - of_s[:height, :width])
        ahead = x + 2 * move
        image = scipy.fft.fft2(maps * np.fft.ifftshift(ahead), norm="ortho", overwrite_x=True)
        y += RELAXATION * ((y + sigma * (image[:, mask] - b)) / (1 + sigma) - y)
        moved = p + sigma / 16 * gradient(ahead)
        p += RELAXATION * (moved / np.maximum(norm(moved, axis=0) / MRI_LAM, 1) - p)
        moved = s + sigma / 2 * analyse(ahead)[0]
        s += RELAXATION * (moved / np.maximum(np.abs(moved) / MRI_LAM, 1) - s)
        yield x + move
        x = x + RELAXATION * move


def tuned_pdhg(kspace, maps, is_good):
    """Return the fewest steps to a good x under seven step sizes, and the call that takes them."""
    steps, tau = min(
        (steps_to(coil_pdhg(kspace, maps, tau), is_good, seconds=3)[1], tau)
        for tau in np.geomspace(0.125, 8, 7).tolist()
    )
    return steps, lambda: list(itertools.islice(coil_pdhg(kspace, maps, tau), steps))


def against_pdhg(kspace, maps):
    """It is told when its objective is as low as lbfw's, or else within `tol` of the optimum."""
    shape = maps.shape[1:]
    pose = partial(models.wavelets_and_variation, kspace, maps)
    problem = pose()
    wavelets = models.op("wavelet", shape=shape, level=4)

    def cost(x):
        return norm(problem.A @ x.ravel() - problem.b.ravel()) ** 2 / (2 * MRI_LAM)

    def penalty(x):
        return norm(gradient(x), axis=0).sum() + np.abs(wavelets(x)).sum()

    for goal, own_tol, slack in (("as low", models.TOL, 0), ("within tol", 1e-4, models.TOL)):
        is_good = near_optimum(problem.proven(tol=own_tol).x.reshape(shape), slack, cost, penalty)
        steps, theirs = tuned_pdhg(kspace, maps, is_good)
        yield line("eight-coil MRI, both", pose, f"PDHG in NumPy, {steps} steps to {goal}", theirs)


def brain(file, rng):
    import sigpy.mri.app as apps

    kspace, maps = with_maps(np.load(file)["kspace"] if file else models.coil_scan(rng, 208)[0])
    yield from against_pdhg(kspace, maps)
    peers = {None: (apps.L1WaveletRecon, "W"), "tv": (apps.TotalVariationRecon, "T")}
    for penalty, (app, regulariser) in peers.items():
        job = f"eight-coil MRI, {'total variation' if penalty else 'wavelets'}"
        ours = partial(models.parallel_imaging, kspace, maps, penalty)

        def theirs(app=app):
            return app(kspace, maps, MRI_LAM, max_iter=100, show_pbar=False).run()

        yield line(job, ours, "sigpy, 100 steps", theirs)
        if shutil.which("bart"):
            with tempfile.TemporaryDirectory() as folder:
                pics = bart(folder, kspace, maps, regulariser)
                yield line(job, ours, "BART `pics`, 100 steps", pics)


def blinking(file, rng):
    if file:
        frame = np.fromfile(file, ">u2", 256**2).reshape(256, 256).astype(np.float32)
    else:
        frame = models.blinking_frame(rng, 256)[0]
    identity = np.eye(1024, dtype=np.float32)
    blur = scipy.ndimage.gaussian_filter1d(identity, 4.0, axis=0, mode="constant")
    G = scipy.sparse.csr_array(4 * blur[::4])
    step = np.float32(norm(G.toarray(), 2) ** -4)
    H = G.T.tocsr()

    def fista():
        x = z = np.zeros((1024, 1024), np.float32)
        for k in range(1, 301):
            residual = frame - (G @ (G @ z).T).T
            residual -= residual.mean()  # the free background
            new = np.maximum(z + step * (H @ (H @ residual.T).T - STORM_LAM), 0)
            z = new + np.float32((k - 1) / (k + 2)) * (new - x)
            x = new

    ours = partial(models.localise, frame)
    yield line("STORM frame on a 4 x grid", ours, "FISTA in SciPy, 300 steps", fista)


def decibels(estimate, truth):
    return 20 * np.log10(norm(truth) / norm(estimate.real - truth))


def by_pylops(synthesis, rows, data):
    """Return the best decibels on the gaps of PyLops' FISTA under several λ, and that call."""
    A = pylops.Restriction(synthesis.shape[0], rows, dtype=synthesis.dtype) @ synthesis
    b = data.ravel()[rows].astype(A.dtype)
    gaps = np.setdiff1d(np.arange(data.size), rows)

    def run(eps):
        x = pylops.optimization.sparsity.fista(A, b, niter=200, eps=eps, alpha=1.0)[0]
        return synthesis @ x

    calls = [partial(run, share * np.abs(A.H @ b).max()) for share in (2e-2, 5e-3, 1e-3)]
    scores = [decibels(call()[gaps], data.ravel()[gaps]) for call in calls]
    return max(scores), calls[np.argmax(scores)]


def trumpet(file, rng):
    sound = scipy.io.wavfile.read(file)[1] / 32768 if file else models.notes(rng)
    known = rng.random(sound.size) < 0.5
    t = np.arange(sound.size)
    problem, frame = models.fill_sound(sound, known)
    ours = decibels((frame @ problem.solve().x)[~known], sound[~known])
    cubic = scipy.interpolate.CubicSpline(t[known], sound[known])
    spline = decibels(cubic(t[~known]), sound[~known])
    synthesis = pylops.FunctionOperator(
        frame.matvec, frame.rmatvec, *frame.shape, dtype=frame.dtype
    )
    theirs, fista = by_pylops(synthesis, t[known], sound)
    remark = f"{ours:.1f} dB; PyLops {theirs:.1f}, cubic spline {spline:.1f}"
    job = "sound, half the samples missing"
    yield line(job, lambda: models.fill_sound(sound, known)[0], PYLOPS, fista, remark)


def seismic(file, rng):
    gather = np.load(file).astype(float) if file else models.reflections(rng)
    scores = []
    traces = np.arange(len(gather))
    for _ in range(10):
        known = rng.permutation(len(gather)) < 0.6 * len(gather)
        problem, basis = models.fill_traces(gather, known)
        filled = basis(problem.solve().x)
        linear = np.transpose([np.interp(traces, traces[known], each[known]) for each in gather.T])
        scores.append([decibels(each[~known], gather[~known]) for each in (filled, linear)])
    synthesis = pylops.signalprocessing.FFT2D(gather.shape, norm="ortho").H
    theirs, fista = by_pylops(synthesis, np.flatnonzero(known.repeat(gather.shape[1])), gather)
    ours, linear = np.mean(scores, axis=0)
    wins = sum(a > b for a, b in scores)
    remark = (
        f"{ours:.1f} dB over ten masks; linear interpolation {linear:.1f}, and behind on {wins}; "
        f"on the last, {scores[-1][0]:.1f} to PyLops' {theirs:.1f}"
    )
    job = "gather, 40% of the traces missing"
    yield line(job, lambda: models.fill_traces(gather, known)[0], PYLOPS, fista, remark)


FILES = {
    brain: "mri_brain_8coil.npz",
    blinking: "storm_test.dax",
    trumpet: "audio_trumpet.wav",
    seismic: "seismic_mobil_gather.npy",
}


def existing(data, name):
    return Path(data, name) if data and Path(data, name).exists() else None


def instruments(cases, data=None):
    lines = []
    for job, name in FILES.items():
        if cases.among([job.__name__]):
            lines += job(existing(data, name), np.random.default_rng(cases.seed))
    show(["times in ms", "lbfw", "peer", "its time", "speed-up", "on the samples held out"], lines)


def reconstructions(data):
    """Return the family of that name, with measured data in place of its stand-ins."""
    family = CASES["reconstructions"]
    draws = dict(family.draws)
    if tooth := existing(data, "ct_tooth.npz"):
        draws["tooth"] = lambda rng: few_views(np.load(tooth)["sinogram"], np.load(tooth)["angles"])
    if file := existing(data, FILES[brain]):
        scan = with_maps(np.load(file)["kspace"])
        draws["brain, tv"] = lambda rng: models.parallel_imaging(*scan, "tv")
        draws["brain, wavelets + tv"] = lambda rng: models.wavelets_and_variation(*scan)
    return dataclasses.replace(family, draws=draws)


def tolerances(cases, data=None):
    lines = []
    for name, problem in cases.of(reconstructions(data)):
        coarse, fine = best_times([partial(problem.proven, tol=1e-2), problem.proven], rounds=1)
        lines.append([name, milliseconds(coarse), milliseconds(fine), f"{fine / coarse:.1f}"])
    show(["times in ms", "tol=1e-2", "the default", "ratio"], lines)


TABLES = instruments, tolerances
