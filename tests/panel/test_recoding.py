"""New data take the codes of the data that were fitted."""

import pandas as pd
import pytest

import chmm_jax as cj
from chmm_jax.panel import recoding


def test_new_data_are_coded_with_the_levels_of_the_fit():
    def panel(*results):
        return cj.read_panel(
            pd.DataFrame({"id": 1, "t": range(len(results)), "x": results}),
            id="id",
            time="t",
            channels=["x"],
        )

    fitted = panel("a", "b", "c")
    assert recoding.recoded(panel("c", "b", None), fitted).observations.ravel().tolist() == [
        2,
        1,
        -1,
    ]
    with pytest.raises(cj.InputError, match="x = d at time 1, which the fit never saw"):
        recoding.recoded(panel("a", "d"), fitted)
