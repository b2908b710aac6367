"""Which of 1.7 million reactor settings to try, to fit a quadratic model of the yield.

Hot runs must be short and at low pressure, so the region is not a box and no textbook design fits.
"""

import itertools
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import fwdesign as fw

levels = {
    "celsius": np.linspace(60, 180, 241),
    "minutes": np.linspace(10, 120, 111),
    "bar": np.linspace(1, 9, 81),
}
settings = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
settings = settings.query("celsius + 0.6 * minutes <= 200 and celsius + 8 * bar <= 215")

# The regressors: an intercept, each factor coded to [-1, 1], and their squares and products.
coded = {name: (settings[name] - v.mean()) / (v.max() - v.mean()) for name, v in levels.items()}
pairs = itertools.combinations_with_replacement(coded, 2)
terms = {"1": 1.0} | {f"[{name}]": column for name, column in coded.items()}
terms |= {f"[{a}*{b}]": coded[a] * coded[b] for a, b in pairs}

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "candidates.parquet")
    settings.assign(**terms).to_parquet(path, index=False)
    design = fw.solve(path, "D", columns=list(terms), progress=True)

print(design)
design.save("design.parquet")
