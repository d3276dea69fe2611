"""Checks observations, from a panel or as plain arrays, against the channels of a model."""

from typing import Any

import numpy as np

from chmm_jax.errors import InputError, entry, first_index
from chmm_jax.model.families.base import ABOVE
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel import alignment, readings
from chmm_jax.panel.containers import unpack

AXES = ("individual", "step", "channel")


def check_levels(model: BaseModel, panel: Any) -> None:
    """Refuse a panel whose channels have other numbers of levels than the model's."""
    if panel.causes and model.causes and tuple(panel.causes) != model.causes:
        raise InputError(
            f"The panel's causes are {', '.join(panel.causes)}, but the model's are "
            f"{', '.join(model.causes)}. Leave the model's out, or read the table with like=fit.panel."
        )
    if len(panel.channels) == len(model.num_symbols):
        for name, read, own in zip(
            panel.channels, panel.channel_families, model.channel_families, strict=True
        ):
            if own and not read:
                raise InputError(
                    f"The model has the family {own.name} for {name!r}, which was read as categorical. "
                    "Name it in the families of read_panel too."
                )
            if read and not own:
                raise InputError(
                    f"The channel {name!r} was read as {read.name}, but the model has no family for it. "
                    "Use panel.resolve_names(model)."
                )
    if panel.num_symbols != model.num_symbols:
        raise InputError(
            f"The panel's channels {', '.join(panel.channels)} have {panel.num_symbols} levels, "
            f"but the model's num_symbols is {model.num_symbols}. "
            "Pass num_symbols=panel.num_symbols to the model."
        )


def checked_observations(
    model: BaseModel, given: Any, measured: Any
) -> tuple[Any, Any, tuple[str, ...] | None]:
    """Return integers [N, T, D] of the model's symbols, the measured values, and the ids that came with them.

    `measured` are a panel's values, beside which `given` holds the kinds of reading.
    """
    if hasattr(given, "columns") or isinstance(given, str) or hasattr(given, "__fspath__"):
        raise InputError(
            f"data is a {type(given).__name__}. Read it with read_panel first, or pass an array "
            "(individual, step, channel)."
        )
    values, missing, keys, *_ = unpack("observations", given, AXES)
    shape, channels = values.shape, len(model.num_symbols)
    if len(shape) != 3 or shape[2] != channels:
        raise InputError(
            f"observations has shape {shape}. Pass an array (individual, step, channel) with "
            f"{channels} channels, as the model has."
        )
    if 0 in shape:
        lacking = "individuals" if shape[0] == 0 else "steps"
        raise InputError(f"observations has shape {shape}: no {lacking}. Pass at least one.")
    has_gaps, sizes = missing is not None and bool(missing.any()), np.array(model.num_symbols)
    if model.measured_channels:
        if values.dtype.kind not in "iubf":
            raise InputError(
                f"observations has dtype {values.dtype}. Pass numbers, with NaN for missing. For limits "
                "such as '<0.5', use read_panel, or the argument censored of cj.prepare."
            )
        if measured is None:
            values, measured = readings.split(model, values, missing)
        if missing is not None:
            readings.check(model, measured)
        has_gaps, sizes = True, np.where(sizes == 0, ABOVE + 1, sizes)
    # Floats are taken for symbols only where a gap explains why they are not integers.
    if values.dtype.kind not in ("iubf" if has_gaps else "iub"):
        raise InputError(
            f"observations has dtype {values.dtype}. Pass integers, with -1 for missing, as "
            "in np.nan_to_num(observations, nan=-1).astype(int)."
        )
    if missing is not None and has_gaps:
        values = np.where(missing, -1, values.astype(np.result_type(values, np.int8)))
    if missing is not None:
        wrong = (values < -1) | (values >= sizes)
        if values.dtype.kind == "f":
            wrong |= values != values.round()
        if wrong.any():
            index = first_index(wrong)
            raise InputError(
                f"{entry('observations', index)} is {values[index]}, but channel {index[2]} "
                f"has the symbols 0 to {model.num_symbols[index[2]] - 1}. Use -1 for missing, or "
                "raise num_symbols in the model."
            )
        values = values.astype(symbol_type(model), copy=False)
    return values, measured, None if keys is None else tuple(map(alignment.as_id, keys))


def symbol_type(model: BaseModel) -> type:
    """Return the integer type in which observations are kept."""
    return np.int8 if max(model.num_symbols) < 127 else np.int32
