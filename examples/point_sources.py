"""Deblur point sources: the Hubble eXtreme Deep Field as a poorer telescope would see it."""

import numpy as np
from _common import arguments, compare, save, show_images
from scipy.ndimage import maximum_filter
from skimage import color, data, restoration, transform

import lbfw

args = arguments(__doc__)
side = 32 if args.small else 80

galaxies = transform.downscale_local_mean(color.rgb2gray(data.hubble_deep_field()), 8)
galaxies = (galaxies - np.median(galaxies)).clip(0)[:side, :side]
# True points, at the galaxies' real positions and peak brightnesses. The galaxies themselves are
# several pixels wide, and show what happens when the model is wrong.
points = galaxies * (galaxies == maximum_filter(galaxies, 3)) * (galaxies > 0.05)

blur = lbfw.operator("blur", shape=(side, side), width=1.5, boundary="periodic")
impulse = np.zeros((side, side))
impulse[side // 2, side // 2] = 1


def richardson_lucy(seen, steps):
    image = np.full(seen.shape, seen.mean())
    for _ in range(steps):
        image = image * blur.H(seen.clip(1e-12) / blur(image))
        yield image


def deblur(scene, sky):
    def error(image):
        return np.linalg.norm(image - sky) / np.linalg.norm(sky)

    noise_std = 0.01 * blur(sky).max()
    seen = blur(sky) + np.random.default_rng(0).normal(0, noise_std, sky.shape)
    result = lbfw.solve(blur, seen, noise_norm=noise_std * side, nonneg=True)
    print(result)

    # Each standard method gets its best setting, chosen by looking at the truth. lbfw is told
    # only the noise level.
    balances = np.logspace(-6, 0, 25)
    wiener = (restoration.wiener(seen, blur(impulse), each, clip=False) for each in balances)
    images = {
        "blurred": seen,
        "lbfw": result.shaped,
        "Richardson-Lucy": min(richardson_lucy(seen, 10_000), key=error),
        "Wiener filter": min(wiener, key=error),
    }
    errors = {name: error(image) for name, image in images.items()}
    compare(f"relative error, {scene}", errors)
    return {scene: sky} | images, errors


rows = [deblur("points", points), deblur("whole galaxies", galaxies)]
save(show_images(rows), args.output / "point_sources.png")
