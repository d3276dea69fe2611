"""Models of msm and moveHMM on their own data, with the figures that those packages give."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import optimize

import chmm_jax as cj
from chmm_jax.panel import scaling

MOVES = ["from_state", "to_state"]


def psor(folder):
    table = pd.read_csv(folder / "psor.csv").dropna(subset="ollwsdrt")
    table = table[table.duplicated("ptnum", keep=False)]
    options = {"id": "ptnum", "time": "months", "channels": ["state"], "continuous_time": True}
    model = cj.Model(
        (4,),
        error_free_channels=["state"],
        forbidden_transitions=[
            (0, i, j) for i in range(4) for j in range(4) if j - i not in (0, 1)
        ],
        formulas={"transition": "hieffusn + ollwsdrt"},
        tied=[
            {"parameter": "transition_effect", "term": "hieffusn", "over": MOVES},
            {
                "parameter": "transition_effect",
                "term": "ollwsdrt",
                "from_state": ["1", "2"],
                "over": MOVES,
            },
        ],
    )
    return model, cj.read_panel(table, covariates=["hieffusn", "ollwsdrt"], **options)


def elk(folder):
    """In moveHMM a covariate acts on the move into its own row, and here on the move out of it."""
    table = pd.read_csv(folder / "elk.csv")
    table["water"] = table.groupby("elk")["dist_water"].shift(-1).fillna(table["dist_water"])
    families = {"step_km": "zero-inflated-gamma", "angle": "von-mises"}
    panel = cj.read_panel(
        table,
        id="elk",
        time="day",
        channels=list(families),
        families=families,
        covariates=["water"],
    )
    return cj.Model((2,), channel_process=(0, 0), formulas={"transition": "water"}), panel


def most_likely(model, panel, **starts):
    """Return the greatest log-likelihood that SciPy finds over the free parameters, and those."""
    model = scaling.resolved(panel.resolve_names(model), panel)
    with jax.enable_x64():
        data, blocks = panel.data(model), model.blocks
        ends = np.cumsum([block.size for block in blocks.values()])

        def params_at(point):
            pairs = zip(blocks.items(), jnp.split(point, ends[:-1]), strict=True)
            return cj.Params(**{name: block.constrain(x)[0] for (name, block), x in pairs})

        loss = jax.jit(
            jax.value_and_grad(lambda x: -cj.log_likelihood(model, params_at(x), data).sum())
        )
        first = [
            x.unconstrain(starts[name]) if name in starts else x.centre
            for name, x in blocks.items()
        ]
        best = optimize.minimize(loss, np.concatenate(first), jac=True, options={"gtol": 1e-6})
        return -best.fun, jax.device_get(params_at(best.x))
