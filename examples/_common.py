"""The command line and the output that the examples share."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt


def arguments(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--small", action="store_true", help="a smaller, quicker problem")
    parser.add_argument(
        "--output", type=Path, default="output", metavar="DIR", help="for the picture"
    )
    return parser.parse_args()


def compare(measure, errors):
    """Print each method's error, and which did best."""
    print(f"{measure}:")
    for name, error in errors.items():
        print(f"  {name:26}{error:.3f}")
    least = round(min(errors.values()), 3)
    print("lowest:", " and ".join(name for name in errors if round(errors[name], 3) == least))


def show_images(rows):
    """Draw rows of (images, errors), each on its first image's scale, the faint parts lifted."""
    size = 3 * len(rows[0][0]), 3.3 * len(rows)
    figure, grid = plt.subplots(
        len(rows), len(rows[0][0]), figsize=size, squeeze=False, layout="constrained"
    )
    for panels, (images, errors) in zip(grid, rows, strict=True):
        top = next(iter(images.values())).max()
        for panel, (name, image) in zip(panels, images.items(), strict=True):
            panel.imshow((image / top).clip(0, 1) ** 0.5, cmap="gray", vmin=0, vmax=1)
            panel.set_title(f"{name}: error {errors[name]:.3f}" if name in errors else name)
            panel.set_axis_off()
    return figure


def save(figure, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)
    print(f"saved {path}")
