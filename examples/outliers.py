"""What squares cannot do: salt and pepper on a blurred photograph."""

import numpy as np
from _common import arguments, compare, save, show_images
from skimage import data, transform

import lbfw

args = arguments(__doc__)
photograph = transform.downscale_local_mean(data.camera() / 255, 8 if args.small else 2)
blur = lbfw.operator("blur", shape=photograph.shape, width=1.5, boundary="reflect")

rng = np.random.default_rng(0)
is_hit = rng.random(photograph.shape) < 0.3
seen = np.where(is_hit, rng.integers(2, size=photograph.shape), blur(photograph))


def error(image):
    return np.linalg.norm(image - photograph) / np.linalg.norm(photograph)


options = {"penalty": "tv", "bounds": (0, 1), "tol": 1e-2}
robust = lbfw.solve(blur, seen, loss="l1", lam=0.1, **options)
print(robust)

# Squares get their best λ, chosen by looking at the truth.
squares = lbfw.path(blur, seen, lams=np.geomspace(0.03, 1, 7), **options)
images = {
    "seen": seen,
    "squares": min((x.reshape(seen.shape) for x in squares.x.T), key=error),
    "l1 loss": robust.shaped,
}
errors = {name: error(image) for name, image in images.items()}
compare("relative error", errors)
save(show_images([({"photograph": photograph} | images, errors)]), args.output / "outliers.png")
