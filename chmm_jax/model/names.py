"""Completes a model from a panel: numbers in place of its names, and the panel's families and causes."""

import dataclasses
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import PyTree

from chmm_jax.errors import InputError
from chmm_jax.model.constraints import (
    COLUMNS,
    ByName,
    Name,
    Names,
    Sources,
    holds_text,
    mask_of,
    number_of,
    number_of_process,
)
from chmm_jax.model.families.base import Family
from chmm_jax.model.formulas.predictor import KEYS
from chmm_jax.model.models import Model
from chmm_jax.model.priors import default_concentration
from chmm_jax.model.structure import BaseModel
from chmm_jax.model.ties import Entries

SomeModel = TypeVar("SomeModel", bound=BaseModel)


def _families(model: BaseModel, names: Names) -> list[Family | None]:
    """Return each channel's family: the model's if it has one, and else the panel's."""
    own = list(model.channel_families)
    if isinstance(model.families, ByName):
        for channel, family in model.families.pairs:
            own[number_of("families", channel, names.channels, "channel")] = family
    found = [first or second for first, second in zip(own, names.families, strict=True)]
    if model.listed_covariates("emission") and not any(found):
        raise InputError(
            "emission_covariates act on measurements and counts, but every channel is categorical. "
            "Name some in families (--families), or give a channel a formula (--formula) for its accuracy."
        )
    return found


def _row(field: str, row: tuple, names: Names, channel_process: Sequence[int]) -> tuple:
    if not holds_text(row):
        return row
    columns = COLUMNS[field]
    if columns[0] == "channel":
        first = number_of(field, row[0], names.channels, "channel")
        process = channel_process[first]
    else:
        first = process = number_of_process(field, row[0], names, channel_process)
    numbered = [first]
    for column, value in zip(columns[1:], row[1:], strict=True):
        if column == "symbol":
            what = f"result of {names.channels[first]}"
            value = number_of(field, value, names.levels[first], what)
        elif column != "probability":
            what = f"state of {names.processes[process]}"
            value = number_of(field, value, names.states[process], what)
        numbered.append(value)
    return tuple(numbered)


def _follow_up(model: BaseModel, names: Names) -> dict[str, PyTree]:
    """Return the fields on endings and continuous time, which only a `Model` has."""
    if not isinstance(model, Model):
        if names.causes or names.continuous_time:
            raise InputError(
                "A JointModel has neither endings nor continuous time. Use a Model, or read the table "
                "without them."
            )
        return {}
    causes = model.causes or names.causes
    if not causes and (model.predictor("ending") or model.ending_sources):
        raise InputError(
            "ending_covariates, ending_sources and a formula for ending act on the end of follow-up, but the "
            "data have no endings. Name their columns in end_time and end_cause (--end-time, --end-cause), "
            "or leave those out."
        )
    sources = model.ending_sources and [
        number_of_process("ending_sources", x, names, model.channel_process)
        for x in model.ending_sources
    ]
    is_continuous = model.continuous_time or names.continuous_time
    return {"causes": causes, "ending_sources": sources, "continuous_time": is_continuous}


def _unordered(model: BaseModel, names: Names) -> dict[str, PyTree]:
    """Return the channels whose levels have no order, and the emission prior if they need one of their own.

    The default prior pairs a channel's first level with the first state. Where a process has other levels in
    another channel, the alphabet would then decide which levels go together.
    """
    own = [
        number_of("unordered_channels", x, names.channels, "channel")
        for x in model.unordered_channels
    ]
    channels = sorted({*own, *names.unordered_channels})
    is_matched = np.ones(len(names.channels), bool)
    for channel in channels:
        levels = names.levels[channel]
        beside = [names.levels[d] for d in model.channels_of(model.channel_process[channel])]
        is_matched[channel] = all(x == levels for x in beside if len(x) == len(levels))
    if is_matched.all() or model.priors.emission is not None:
        return {"unordered_channels": channels}
    symbols, is_unordered = list(map(len, names.levels)), np.isin(range(len(is_matched)), channels)
    is_square = np.equal(model.channel_states, symbols) & is_matched
    emission = default_concentration(is_square, is_unordered, (max(model.num_states), max(symbols)))
    priors = dataclasses.replace(model.priors, emission=emission)
    return {"unordered_channels": channels, "priors": priors}


def _numbered_entries(field: str, entries: Entries, names: Names, model: BaseModel) -> Entries:
    """A state or a result must have the same number in all the processes or channels that are chosen."""
    reads, chosen = model.channel_process, dict(entries.chosen)

    def number(axis: str, value: Name) -> Name:
        if axis in ("process", "source"):
            return number_of_process(field, value, names, reads)
        if axis in ("channel", "cause", "cluster"):
            clusters = list(map(str, range(model.num_clusters)))
            known = {
                "channel": names.channels,
                "cause": model.causes or names.causes,
                "cluster": clusters,
            }
            return number_of(field, value, known[axis], axis)
        channels = [int(number("channel", x)) for x in chosen.get("channel", ())]
        whose = "source" if axis == "source_state" else "process"
        processes = [int(number(whose, x)) for x in chosen.get(whose, ())] or [
            reads[d] for d in channels
        ]
        each = [names.states[c] for c in processes] or names.states
        each = ([names.levels[d] for d in channels] or names.levels) if axis == "symbol" else each
        if (
            len(
                found := {
                    number_of(field, value, own, f"{axis} of all that it names") for own in each
                }
            )
            > 1
        ):
            raise InputError(
                f"{field} holds {value!r}, which is not the same {axis} everywhere. Name the {whose} too."
            )
        return found.pop()

    numbered = (
        (axis, own if axis == "term" else tuple(number(axis, x) for x in own))
        for axis, own in chosen.items()
    )
    return dataclasses.replace(entries, chosen=tuple(numbered)) if entries.has_names else entries


def _language(model: BaseModel, names: Names) -> dict[str, PyTree]:
    """Return the formulas, the ties and the priors of terms, which only a `Model` has."""
    if not isinstance(model, Model):
        return {}

    def key_of(key: Name | None) -> Name | None:
        if not isinstance(key, str) or key in KEYS:
            return key
        return number_of("formulas", key, [*names.channels, *KEYS], "role or channel")

    fields: dict[str, PyTree] = {
        field: [_numbered_entries(field, x, names, model) for x in getattr(model, field)]
        for field in ("tied", "term_priors")
    }
    return fields | {
        "formulas": [dataclasses.replace(x, key=key_of(x.key)) for x in model.given_formulas]
    }


def with_numbers(model: SomeModel, names: Names) -> SomeModel:
    """Return the model with numbers in place of its names, and with the panel's families and causes."""
    reads = model.channel_process
    fields: dict[str, PyTree] = {
        field: [_row(field, row, names, reads) for row in getattr(model, field)]
        for field in COLUMNS
        if hasattr(model, field)
    }
    listed = (
        number_of("error_free_channels", x, names.channels, "channel")
        for x in model.error_free_channels
    )
    fields["error_free_channels"] = list(dict.fromkeys((*listed, *names.exact_channels)))
    fields["families"] = _families(model, names)
    if isinstance(sources := getattr(model, "coupling_mask", None), Sources):
        fields["coupling_mask"] = mask_of(sources, names, reads)
    fields |= _follow_up(model, names) | _unordered(model, names) | _language(model, names)
    return dataclasses.replace(model, **fields)
