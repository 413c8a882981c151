"""Recover the Shepp–Logan phantom exactly from a few radial lines of its spectrum, as in MRI."""

import numpy as np
from _common import arguments, compare, save, show_images
from skimage import data, transform

import lbfw

args = arguments(__doc__)
side, lines = (64, 28) if args.small else (256, 24)
phantom = transform.resize(data.shepp_logan_phantom(), (side, side), order=0, anti_aliasing=False)

angles = np.arange(lines) * np.pi / lines
radii = np.arange(-side, side) / 2
rows, columns = (np.outer(f(angles), radii).round().astype(int) for f in (np.sin, np.cos))
mask = np.zeros(phantom.shape, bool)
mask[rows % side, columns % side] = True
print(f"{lines} lines: {mask.mean():.0%} of the Fourier coefficients")

scanner = lbfw.operator("dft", shape=phantom.shape, rows=mask)
measured = scanner(phantom)

# Of all real images with these coefficients, find the one of least total variation.
result = lbfw.solve(scanner, measured, penalty="tv", real=True)
print(result)

images = {"zero filling": scanner.H(measured).real, "lbfw": result.shaped}
errors = {name: np.linalg.norm(x - phantom) / np.linalg.norm(phantom) for name, x in images.items()}
compare("relative error", errors)
print(f"no pixel is off by more than {np.abs(images['lbfw'] - phantom).max():.0e}")

shown = {
    "truth": phantom,
    f"{lines} lines, {mask.mean():.0%} of the spectrum": np.fft.fftshift(mask),
}
save(show_images([(shown | images, errors)]), args.output / "phantom.png")
