"""Which of 3.4 million reactor settings to try, to fit a quadratic model of the yield.

Hot runs must be short and at low pressure, so the region is not a box and no textbook design fits.
"""

import sys

import numpy as np

import fwdesign as fw

settings = fw.grid(
    celsius=np.linspace(60, 180, 241),
    minutes=np.linspace(10, 120, 111),
    bar=np.arange(10, 91) / 10,
    catalyst=["Pt", "Pd"],
    where="celsius + 0.6 * minutes <= 200 and celsius + 8 * bar <= 215",
)

design = fw.solve(settings, "D", model="quadratic", progress=sys.stderr.isatty())
print(design, end="\n\n")
design.save("design.parquet")
design.plot("design.png")

plan = fw.exact(settings, runs=20, criterion="D", model="quadratic", progress=sys.stderr.isatty())
print(plan, end="\n\n")
plan.save("runs.csv")
print("Wrote design.parquet, design.png and runs.csv")
