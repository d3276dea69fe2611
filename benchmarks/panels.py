"""The two simulated swab panels, and their posteriors from NumPyro."""

from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).parents[1] / "examples" / "data"
CLUSTERS = {"one_cluster": 1, "two_clusters": 2}
CHANNELS = ["nares", "throat", "skin"]


def observations(name: str) -> np.ndarray:
    """Return a panel as integers [1000, 7, 3]."""
    table = pd.read_csv(FOLDER / f"{name}.csv")
    result = np.full((1000, 7, 3), -1)
    result[table["patient"] - 1, table["month"]] = table[CHANNELS].fillna(-1).astype(int)
    return result


def reference(name: str) -> pd.DataFrame:
    """Return the reference posterior, with the parameters named as in `Fit.summary`."""
    table = pd.read_csv(FOLDER / f"{name}_posterior.csv")
    return table.set_index(table.pop("parameter").str.replace(" ", ", "))
