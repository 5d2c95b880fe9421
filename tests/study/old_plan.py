"""The study in format*_assurance*.sqlite, which versions 0.1 and 0.2 made with two replicates.

Each store holds a digest of `rising`'s source and of `PLAN`, so neither may change.
"""

import pandas as pd


def rising(fit):
    slope = fit.summary().loc["age", "mean"]
    return {"rising": slope > 0, "falling": slope < 0}


PILOT = "format1_scale_pymc5.nc"
PLAN = {
    "design": pd.DataFrame({"age": [35.0, 60.0, 85.0]}),
    "criterion": rising,
    "sizes": [60],
    "random_seed": 3,
    "step": "laplace",
    "tune": 5,
    "draws": 10,
}
