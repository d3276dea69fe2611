"""The families by name, and the checks of a channel's values against its family."""

import re
from collections.abc import Callable

import numpy as np

from chmm_jax.errors import InputError, check_choice
from chmm_jax.model.families.base import Family
from chmm_jax.model.families.bounded import Beta, Gamma, VonMises
from chmm_jax.model.families.continuous import Gaussian, LogNormal, StudentT
from chmm_jax.model.families.counts import Binomial, NegativeBinomial, Poisson
from chmm_jax.model.families.zeros import (
    ExtraZeros,
    ZeroInflatedGamma,
    ZeroInflatedLogNormal,
    ZeroInflatedNegativeBinomial,
    ZeroInflatedPoisson,
)

CATEGORICAL = "categorical"
FAMILIES: dict[str, type[Family]] = {
    str(family.name): family
    for family in (
        *(
            Gaussian,
            StudentT,
            LogNormal,
            Gamma,
            Beta,
            VonMises,
            Poisson,
            NegativeBinomial,
            Binomial,
        ),
        *(
            ZeroInflatedPoisson,
            ZeroInflatedNegativeBinomial,
            ZeroInflatedGamma,
            ZeroInflatedLogNormal,
        ),
    )
}
SUGGESTED = ("gaussian", "student-t", "lognormal", "poisson", "negative-binomial")
"""Those that `suggested` chooses from."""
_LARGEST, _SMALLEST_SD = 1e18, 1e-18


def as_family(where: str, given: object) -> Family | None:
    """Return the family that a name stands for. A categorical channel has None."""
    if given is None or isinstance(given, Family):
        return given
    if not isinstance(given, str):
        raise InputError(f"{where} is {given!r}. Pass a name such as 'gaussian', or a cj.Family.")
    if found := re.fullmatch(r"\s*binomial\s*\((.+)\)\s*", given, re.IGNORECASE):
        trials = found[1].strip()
        return Binomial(trials=int(trials) if trials.isdecimal() else trials)
    name = given.strip().lower().replace("_", "-").replace(" ", "-").replace("log-n", "logn")
    check_choice(where, name, (*FAMILIES, CATEGORICAL))
    return None if name == CATEGORICAL else FAMILIES[name]()


def check_values(family: Family, values: np.ndarray, cite: Callable[[np.ndarray], str]) -> None:
    """Refuse values that a family cannot have; NaN is missing. `cite` names the first of a mask."""
    if (wrong := abs(values) > _LARGEST).any():
        raise InputError(
            f"The value in {cite(wrong)} is infinite, or beyond {_LARGEST:g}. Correct it, make it missing, "
            "write it as a limit such as >1000, or use a larger unit."
        )
    if (wrong := ~np.isnan(values) & ~np.asarray(family.is_possible(np.nan_to_num(values)))).any():
        limit = (
            " Write a value below the limit of detection as that limit, such as <0.5. For true zeros there "
            f"is zero-inflated-{family.name}."
        ) * (type(family) in (LogNormal, Gamma))
        raise InputError(
            f"The family {family.name} needs {family.requirement}, and the value in {cite(wrong)} is not. "
            f"Correct it, make it missing, or choose another family.{limit}"
        )


def check_varies(family: Family, name: str, values: np.ndarray, first: str) -> None:
    """Refuse a channel from which no state can be learnt. `first` cites its first value."""
    if isinstance(family, ExtraZeros) and not family.is_count and len(np.unique(values)) > 1:
        if not np.ptp(values := values[values > 0]):
            raise InputError(
                f"The channel {name!r} has one value beside zero. Make it categorical."
            )
    elif not len(values) or np.ptp(values) == 0:
        found = f"the same value everywhere, as in {first}" if len(values) else "no value"
        raise InputError(f"The channel {name!r} has {found}, so it shows no state. Leave it out.")
    if values.std() < _SMALLEST_SD:
        raise InputError(
            f"The channel {name!r} has an SD below {_SMALLEST_SD:g}. Use a smaller unit."
        )
    if isinstance(family, LogNormal) and np.log(values).std() < 1e-4:
        raise InputError(
            f"The values of {name!r} differ by under 0.01%, which is too little for their logarithms. Use "
            "the family gaussian, which is then the same model."
        )


def suggested(values: np.ndarray) -> str:
    """Name a family that suits a channel's numbers. It looks at all states together, so it is a guess."""
    centred = (values - values.mean()) / max(values.std(), np.finfo(float).tiny)
    skew, kurtosis = np.mean(centred**3), np.mean(centred**4)
    if Poisson().is_possible(values).all() and values.min() <= 1:
        return "negative-binomial" if values.var() > 2 * values.mean() else "poisson"
    if values.min() > 0 and skew > 1:
        return "lognormal"
    return "student-t" if kurtosis > 5 else "gaussian"
