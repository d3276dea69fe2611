"""Lists the public interface, and writes reference.md from its docstrings: `python -m docs.reference`."""

import dataclasses
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import chmm_jax as cj
from chmm_jax.algorithms import Kernel
from chmm_jax.kernels import (
    adaptive_metropolis,
    collapsed_hmc,
    collapsed_nuts,
    mixture,
    process_gibbs,
)
from chmm_jax.latent.stack import Filtered
from chmm_jax.model.simulation import Simulation
from chmm_jax.posterior.scores import Score
from chmm_jax.results.answers.overview import Answers
from chmm_jax.results.membership import Separation
from chmm_jax.results.verdict import Finding, Verdict
from chmm_jax.workflow.searching import Mode, Search
from chmm_jax.workflow.selection import Selection

PAGE = Path(__file__).with_suffix(".md")
RETURNED = (
    Simulation,
    Filtered,
    mixture.MixtureState,
    mixture.MixtureInfo,
    process_gibbs.ProcessGibbsInfo,
    collapsed_nuts.CollapsedNUTSState,
    collapsed_nuts.CollapsedNUTSInfo,
    collapsed_hmc.CollapsedHMCState,
    collapsed_hmc.CollapsedHMCInfo,
    adaptive_metropolis.AdaptiveMetropolisState,
    adaptive_metropolis.AdaptiveMetropolisInfo,
    Verdict,
    Finding,
    Answers,
    Separation,
    Score,
    Selection,
    Search,
    Mode,
)
"""Types that are only received. Their fields are public, but not where they live or how to make one."""

_KERNEL_PARTS = (
    "init",
    "build_kernel",
    "filter",
    "logdensity",
    "logprior",
    "loglikelihood",
    "constrain",
    "unconstrain",
)
_MEMBERS = {
    cj.Model: ("num_joint_states",),
    cj.JointModel: ("num_joint_states",),
    cj.Family: (
        *("log_density", "draw", "log_tail", "is_possible", "default_priors", "moments"),
        *("quantities", "fitted_to", "priors"),
    ),
    cj.Panel: ("num_symbols", "step", "resolve_names"),
    cj.Fit: (
        *("params", "verdict", "summary", "quantities", "clusters", "states", "latent_draws"),
        *("modes", "state_names", "answers", "scenario", "separation", "cluster_covariates"),
        "prior_sensitivity",
        *("predict", "predictive_check", "loo", "waic", "save", "report"),
    ),
    Selection: ("preferred",),
    Score: ("elpd", "standard_error", "fold_nll"),
}
_INTRODUCTION = """# Reference

This page is made from the docstrings by `python -m docs.reference`. What it lists keeps working in
later releases; anything else in the package may change. `cj` is `chmm_jax`.

| N | T | C | K | D | L | M | S | Q |
|---|---|---|---|---|---|---|---|---|
| individuals | steps | processes | states | channels | symbols | clusters | joint states | covariate terms |
"""


def public() -> Iterator[tuple[str, Any]]:
    """Yield every public name and its object, each followed by its members."""
    named = {f"cj.{name}": getattr(cj, name) for name in cj.__all__}
    for name, item in (named | {kind.__name__: kind for kind in RETURNED}).items():
        yield name, item
        members: Any = _MEMBERS.get(item, ())
        if isinstance(item, ModuleType):
            members = item.__all__
        elif isinstance(item, Kernel):
            members = [part for part in _KERNEL_PARTS if hasattr(item, part)]
        yield from ((f"{name}.{member}", getattr(item, member)) for member in members)


def parameters(item: Any) -> list[inspect.Parameter] | None:
    """Return the parameters without annotations, or None for what is not called."""
    if not callable(item) or item in (cj.InputError, cj.ReadingWarning):
        return None
    if item is cj.Fit or item in RETURNED:
        names = getattr(item, "_fields", None) or [f.name for f in dataclasses.fields(item)]
        return [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names]
    listed = inspect.signature(item).parameters.values()
    return [p.replace(annotation=p.empty) for p in listed if p.name != "self"]


def _default(value: Any) -> Any:
    return (
        type("Shown", (), {"__repr__": lambda _: "Priors()"})() if value == cj.Priors() else value
    )


def docstring(item: Any) -> str:
    """Return what describes a public object. For a kernel, that is the function behind its name."""
    return inspect.getdoc(item.as_top_level_api if isinstance(item, Kernel) else item) or ""


def _markdown(docstring: str) -> str:
    """Turn the sections of a docstring into lists, and its example into a block of code."""
    text, _, example = docstring.partition("\nExample:\n")
    text = re.sub(r"^(Args|Attributes|Returns|Raises):$", r"*\1*\n", text, flags=re.MULTILINE)
    text = re.sub(r"^    (\w+(?:, \w+)*): ", r"- `\1`: ", text, flags=re.MULTILINE)
    text = re.sub(r"^    ", "", text.replace("\n        ", "\n  "), flags=re.MULTILINE)
    return f"{text}\n```pycon\n{textwrap.dedent(example)}\n```" if example else text


def page() -> str:
    """Return the text of reference.md."""
    sections = [_INTRODUCTION]
    for name, item in public():
        sections.append(f"{'#' * (2 + name.removeprefix('cj.').count('.'))} {name}\n")
        if (listed := parameters(item)) is not None:
            shown = inspect.Signature([p.replace(default=_default(p.default)) for p in listed])
            is_record = item is cj.Fit or item in RETURNED
            sections.append(
                f"Fields: `{str(shown)[1:-1]}`\n" if is_record else f"`{name}{shown}`\n"
            )
        sections.append(_markdown(docstring(item)) + "\n")
    return "\n".join(sections)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
