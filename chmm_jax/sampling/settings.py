"""How a fit is run."""

import dataclasses
from typing import Any

from chmm_jax.chains.registry import SAMPLERS
from chmm_jax.errors import (
    InputError,
    check_choice,
    check_count,
    check_keys,
    check_positive,
    check_probability,
)
from chmm_jax.kernels.gibbs.coefficients import NAMED_KERNELS

SAMPLER_NAMES = ("auto", *SAMPLERS)

_LATEST_SECONDS = 1500.0


@dataclasses.dataclass(frozen=True)
class Settings:
    """The options of `cj.fit`, which describes them."""

    sampler: str = "auto"
    num_chains: int = 4
    num_warmup: int | None = None
    num_samples: int | None = None
    seed: int = 0
    thin: int = 1
    num_particles: int = 10
    transition: str = "hmc"
    num_starts: int = 16
    target_acceptance_rate: float = 0.8
    target_ess: int = 400
    max_seconds: float = 300.0
    max_gigabytes: float = 32.0
    grace_seconds: float | None = None
    interval: float = 0.9

    @property
    def latest_seconds(self) -> float:
        """The sampling time at which even a run that is on course to converge ends."""
        if self.grace_seconds is not None:
            return self.max_seconds + self.grace_seconds
        is_hurried = self.max_seconds < Settings.max_seconds
        return self.max_seconds if is_hurried else max(self.max_seconds, _LATEST_SECONDS)

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Settings":
        """Make settings from options whose names may be misspelt."""
        check_keys("fit", options, [field.name for field in dataclasses.fields(cls)])
        return cls(**options)

    def __post_init__(self) -> None:
        if isinstance(self.sampler, str):
            object.__setattr__(self, "sampler", self.sampler.replace("_", "-"))
        check_choice("sampler", self.sampler, SAMPLER_NAMES)
        check_choice("transition", self.transition, sorted(NAMED_KERNELS))
        check_probability("interval", self.interval)
        check_positive("max_gigabytes", self.max_gigabytes)
        check_positive("max_seconds", self.max_seconds)
        if self.grace_seconds not in (None, 0):
            check_positive("grace_seconds", self.grace_seconds)
        check_positive("target_acceptance_rate", self.target_acceptance_rate)
        if self.target_acceptance_rate >= 1:
            raise InputError(
                f"target_acceptance_rate is {self.target_acceptance_rate}. Pass a number below 1."
            )
        minimums: dict[str, Any] = dict.fromkeys(
            ("num_chains", "thin", "num_starts", "target_ess"), 1
        )
        particles = SAMPLERS[self.sampler].fewest_particles if self.sampler in SAMPLERS else 1
        minimums |= {"seed": 0, "num_particles": particles}
        if self.num_warmup is not None:
            minimums["num_warmup"] = 0
        if self.num_samples is not None:
            minimums["num_samples"] = 1
        for name, minimum in minimums.items():
            object.__setattr__(self, name, check_count(name, getattr(self, name), minimum))
        if self.seed >= 2**32:
            raise InputError(f"seed is {self.seed}. Pass a number below 2**32.")
