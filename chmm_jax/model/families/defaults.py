"""Refuses to sample under priors that were never set from the data, and plainly do not suit them."""

from typing import Any

import numpy as np

from chmm_jax.errors import InputError, concrete
from chmm_jax.model.families.base import Family

_FARTHEST = 5


def check_suit(family: Family, channel: int, values: Any, kinds: Any) -> None:
    """Check the default priors of one channel, unless its readings are traced."""
    if (values := concrete(values)) is None or (kinds := concrete(kinds)) is None:
        return
    if len(seen := values[kinds >= 0].astype(float)) < 2 or not np.ptp(seen):
        return
    for slot, wanted in family.default_priors(seen + family.zero).items():
        used = family.priors[slot]
        if (
            getattr(family, slot) is None
            and abs(wanted.center - used.center) > _FARTHEST * used.spread
        ):
            raise InputError(
                f"The {slot} of channel {channel} has the default prior for values near 1, which is far "
                f"from these data. Give the model cj.{type(family).__name__}().fitted_to(values), as cj.fit "
                "does, or a prior of your own."
            )
