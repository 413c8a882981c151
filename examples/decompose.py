"""Take the weekly Mauna Loa CO2 record apart into a trend, seasons and noise."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
from _common import arguments, save
from statsmodels.datasets import co2

import lbfw

args = arguments(__doc__)
record = co2.load_pandas().data["co2"][: 800 if args.small else None]
weeks = len(record)

# The trend pays for bending, and the seasons for each cosine that they use.
curvature = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(weeks - 2, weeks))
cosines = lbfw.operator("dct", shape=weeks, inverse=True)
parts = {
    "trend": lbfw.Component(None, penalty=3e5 * lbfw.penalty("ridge") @ curvature),
    "seasons": lbfw.Component(cosines),
}
result = lbfw.solve(parts, record, lam=0.7, nan_policy="omit")
print(result)

trend = result.parts["trend"]
seasons = cosines @ result.parts["seasons"]
rest = record - trend - seasons
strongest = np.abs(result.parts["seasons"]).argmax()
print(f"the seasons take {np.count_nonzero(result.parts['seasons'])} of {weeks} cosines")
print(f"the strongest has a period of {2 * weeks / strongest:.1f} weeks")
print(f"what is left has a deviation of {rest.std():.2f} ppm")

figure, panels = plt.subplots(4, sharex=True, figsize=(9, 7), layout="constrained")
curves = {"measured": record, "trend": trend, "seasons": seasons, "what is left": rest}
for panel, (name, curve) in zip(panels, curves.items(), strict=True):
    panel.plot(record.index, curve, linewidth=0.8)
    panel.set(title=name, ylabel="CO₂ (ppm)")
save(figure, args.output / "decompose.png")
