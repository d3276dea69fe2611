"""The options of `fit`."""

import dataclasses
from collections.abc import Mapping

from chmm_jax.chains.registry import APPROXIMATIONS, SAMPLERS
from chmm_jax.errors import (
    InputError,
    check_choice,
    check_count,
    check_keys,
    check_positive,
    check_probability,
)
from chmm_jax.kernels.gibbs.coefficients import NAMED_KERNELS
from chmm_jax.options import (
    REPORT,
    SAMPLING,
    Kind,
    checked,
    choice,
    count,
    declare,
    declared,
    number,
)

_EXACT = ", ".join(name for name in SAMPLERS if name not in APPROXIMATIONS)
_LATEST_SECONDS = 1500.0


def _sampler(name: str, value: object) -> object:
    value = value.replace("_", "-") if isinstance(value, str) else value
    check_choice(name, value, ("auto", *SAMPLERS))
    return value


def _check_not_negative(name: str, value: object) -> None:
    if value != 0:
        check_positive(name, value)


@dataclasses.dataclass(frozen=True)
class Settings:
    """How a fit is run. Those of the group `REPORT` go in the TOML table [report], and the rest in [fit]."""

    sampler: str = declare(
        "auto",
        SAMPLING,
        Kind("NAME", check=_sampler),
        f"auto picks the cheapest exact sampler. Exact: {_EXACT}. Approximate, as published: "
        f"{', '.join(APPROXIMATIONS)}.",
        "Only hmc and nuts work in continuous time.",
    )
    num_chains: int | None = declare(
        None,
        SAMPLING,
        count(),
        "The number of MCMC chains: by default 4, and on a GPU up to 32 unless `num_samples` is given.",
        flag="chains",
    )
    num_warmup: int | None = declare(
        None,
        SAMPLING,
        count(0),
        "Iterations of each chain that tune it and are discarded.",
        "By default 150 for hmc and process-gibbs, 200 or 300 for nuts and 200 to 2,000 for the others; "
        "slow iterations get fewer.",
        flag="warmup",
    )
    num_samples: int | None = declare(
        None,
        SAMPLING,
        count(),
        "Draws kept from each chain. By default the run goes on until every parameter has R-hat below 1.01 "
        "and a bulk and tail ESS of `target_ess`, or until `max_seconds`.",
        flag="samples",
    )
    seed: int = declare(
        0, SAMPLING, count(0), "Fixes every draw on a CPU, given the devices and their split."
    )
    thin: int = declare(
        1,
        None,
        count(),
        "Keep every `thin`-th iteration. A run of open length raises it, to keep at most 4,000 a chain.",
    )
    num_particles: int = declare(
        10, SAMPLING, count(), "For the particle samplers.", flag="particles"
    )
    transition: str = declare(
        "hmc",
        None,
        choice(*sorted(NAMED_KERNELS)),
        "The β step of the Gibbs samplers but process-gibbs: hmc, or the paper's random-walk.",
    )
    num_starts: int = declare(
        16,
        SAMPLING,
        count(),
        "The most independent starts that the search for modes may make.",
        "It ends sooner once they agree, which takes at least three.",
        flag="starts",
    )
    target_acceptance_rate: float = declare(
        0.8,
        SAMPLING,
        number("P", check_probability),
        "Of hmc and nuts. Raise it against divergences.",
    )
    target_ess: int = declare(
        400, SAMPLING, count(), "The bulk and tail ESS that counts as converged."
    )
    max_seconds: float = declare(
        300.0,
        SAMPLING,
        number("SECONDS", check_positive),
        "The sampling time after which a run without `num_samples` ends, once it has 20 draws.",
    )
    max_gigabytes: float = declare(
        32.0,
        SAMPLING,
        number("GB", check_positive),
        "Refuse a run whose estimated memory is larger.",
    )
    grace_seconds: float | None = declare(
        None,
        SAMPLING,
        number("SECONDS", _check_not_negative),
        "More time for a run that is on course to converge. By default up to 1,500 seconds in all, but none "
        "if `max_seconds` is below 300.",
    )
    interval: float = declare(
        0.9,
        REPORT,
        number("P", check_probability),
        "The probability of the intervals in the tables, answers, plots and report.",
    )

    def __post_init__(self) -> None:
        unset = {name for name, option in declared(Settings).items() if option.default is None}
        given = {name: x for name, x in vars(self).items() if x is not None or name not in unset}
        vars(self).update(checked(Settings, "fit", given))
        if self.sampler in SAMPLERS:
            check_count(
                "num_particles", self.num_particles, SAMPLERS[self.sampler].fewest_particles
            )
        if self.seed >= 2**32:
            raise InputError(f"seed is {self.seed}. Pass a number below 2**32.")

    @classmethod
    def of(cls, options: Mapping[str, object]) -> "Settings":
        """Make settings from options whose names may be misspelt."""
        check_keys("fit", options, declared(cls))
        return dataclasses.replace(cls(), **options)  # type: ignore[arg-type]

    @property
    def latest_seconds(self) -> float:
        """The sampling time at which even a run that is on course to converge ends."""
        if self.grace_seconds is not None:
            return self.max_seconds + self.grace_seconds
        is_hurried = self.max_seconds < Settings.max_seconds
        return self.max_seconds if is_hurried else max(self.max_seconds, _LATEST_SECONDS)
