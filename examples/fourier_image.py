"""Image the sky from 30% of its Fourier coefficients, as a radio interferometer does."""

import numpy as np
from _common import arguments, compare, save, show_images
from skimage import color, data, transform

import lbfw

args = arguments(__doc__)
side = 64 if args.small else 216

# Galaxies on a dark sky are sparse as they stand, once the sky's level is taken off and
# the pixels are nearly as large as they are.
sky = transform.downscale_local_mean(color.rgb2gray(data.hubble_deep_field()), 4)[:side, :side]
sky -= np.median(sky)
fourier = lbfw.operator("dft", shape=sky.shape)
spectrum = fourier(sky)

# A real image's coefficients at k and −k are conjugate, so the mask takes both or neither.
k = np.fft.fftfreq(side)
radius = np.hypot(k[:, None], k)
luck = np.random.default_rng(0).random(sky.shape)
luck = (luck + np.roll(luck[::-1, ::-1], 1, axis=(0, 1))) % 1
priority = luck * radius  # the low frequencies, which hold most of the energy, are favoured
mask = priority <= np.quantile(priority, 0.3)
print(f"{mask.sum()} of {mask.size} Fourier coefficients")

result = lbfw.solve(fourier[mask], spectrum[mask], real=True)
print(result)

# Scattered samples do not suit zero filling, so also try as many of the lowest frequencies.
lowest = radius <= np.quantile(radius, mask.mean())
images = {
    "lbfw": result.shaped,
    "zero filling": fourier.H(spectrum * mask).real,
    "low-pass": fourier.H(spectrum * lowest).real,
}
errors = {name: np.linalg.norm(x - sky) / np.linalg.norm(sky) for name, x in images.items()}
compare("relative error", errors)

shown = {"truth": sky, "coefficients kept": np.fft.fftshift(mask)} | images
save(show_images([(shown, errors)]), args.output / "fourier_image.png")
