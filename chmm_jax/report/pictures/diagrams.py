"""Diagrams: a grid of the links between processes, and each process's states and moves."""

import functools
import itertools
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import FancyArrowPatch, Rectangle

from chmm_jax.report import style
from chmm_jax.report.style import Picture
from chmm_jax.results import descriptions, wording
from chmm_jax.results.answers import effects
from chmm_jax.results.result import Result

KEY_TO_LINKS = (
    "Each row is a source, and each column a process that it may affect. Orange (+) means that a higher "
    "level of the source goes with a rise in that process, and blue (−) with a fall. A dark cell is "
    "clear evidence, and a pale one weaker evidence. A white cell has no link, or too few data to show "
    "one. Grey links are not in the model."
)
_RAREST_MOVE, _MOST_NUMBERED = 0.001, 7
_CENTRED: Any = {"ha": "center", "va": "center", "fontsize": style.FONT}


def _surest_of_each_link(fit: Result, cluster: int) -> pd.DataFrame:
    """Take each link's surest effect, with its place in the grid and whether it leads to later states."""
    table, processes = effects.of_coupling(fit), fit.panel.process_names(fit.model)
    table = table[table["cluster"] == cluster].drop_duplicates(["source", "process"])
    rows, columns = ([processes.index(x) for x in table[key]] for key in ("source", "process"))
    is_onward = [
        fit.state_names[c].index(after) > fit.state_names[c].index(before)
        for c, before, after in zip(columns, table["state"], table["to_state"], strict=True)
    ]
    return table.assign(row=rows, column=columns, rises=(table["median"] > 1) == is_onward)


def _draw_links(fit: Result, cluster: int, axes: Axes) -> None:
    names, table = fit.panel.process_names(fit.model), _surest_of_each_link(fit, cluster)
    count, exists = len(names), set(zip(table["row"], table["column"], strict=True))
    for row, column in set(itertools.product(range(count), repeat=2)) - exists:
        axes.add_artist(Rectangle((column, row), 1, 1, color="#e4e4e4", linewidth=0))
    for link in table[table["clear"] | table["hinted"]].itertuples():
        colour, sign = (style.COLOURS[1], "+") if link.rises else (style.COLOURS[0], "−")
        look: Any = {"color": colour, "alpha": 1 if link.clear else 0.25, "linewidth": 0}
        axes.add_artist(Rectangle((link.column, link.row), 1, 1, **look))
        text = (
            f"{sign}\n×{wording.number(link.median, wording.digits_for(link.lower, link.upper))}"
            if count <= _MOST_NUMBERED
            else sign
        )
        ink = "white" if link.clear else "black"
        axes.text(
            link.column + 0.5,
            link.row + 0.5,
            text,
            color=ink,
            ha="center",
            va="center",
            fontsize=style.FONT,
        )
    lines = [[(0, i), (count, i)] for i in range(count + 1)]
    axes.add_collection(
        LineCollection([*lines, *np.flip(lines, 2)], color="#bbbbbb", linewidth=0.5, clip_on=False)
    )
    texts = [style.wrapped(text, 14, 2 if count <= _MOST_NUMBERED else 1) for text in names]
    axes.set_xticks(
        np.arange(count) + 0.5, texts, rotation=90 if count > 4 or max(map(len, texts)) > 8 else 0
    )
    axes.set_yticks(np.arange(count) + 0.5, texts)
    axes.tick_params(length=0, labelsize=style.FONT if count <= 16 else max(150 / count, 4))
    axes.set(xlim=(0, count), ylim=(count, 0), aspect="equal", frame_on=False)
    axes.set_xlabel("is linked to the next move of", fontsize=style.FONT)
    axes.set_ylabel("the state of", fontsize=style.FONT)


def links(fit: Result) -> list[Picture]:
    """Picture each cluster's links as a grid."""
    if effects.of_coupling(fit).empty:
        return []
    sizes = np.median(fit.drawn_quantities.of_kind("cluster_size").values, axis=1)
    side = float(np.clip(0.7 * len(fit.model.num_states), 1.8, 2.9))
    return [
        Picture(
            f"cluster {cluster}, with {wording.percent(sizes[cluster])} of the individuals"
            if len(sizes) > 1
            else "all individuals",
            functools.partial(_draw_links, fit, cluster),
            (side, side),
        )
        for cluster in range(fit.model.num_clusters)
    ]


def _places(count: int) -> np.ndarray:
    """Put the states on an ellipse, clockwise from the left."""
    angles = np.pi - 2 * np.pi * np.arange(count) / count + (np.pi / 6 if count == 3 else 0)
    places = np.stack([np.cos(angles), 0.8 * np.sin(angles)], axis=1)
    return places - (places.max(0) + places.min(0)) / 2


def _draw_moves(labels: dict[str, str], moves: pd.DataFrame, colour: str, axes: Axes) -> None:
    names, places = list(labels), _places(len(labels))
    box = {"boxstyle": "round,pad=0.35", "facecolor": "white", "edgecolor": colour}
    nodes = [
        axes.text(x, y, style.wrapped(text, 10, 2).center(3), bbox=box, zorder=3, **_CENTRED)
        for (x, y), text in zip(places, labels.values(), strict=True)
    ]
    least = _RAREST_MOVE if len(names) <= 4 else 0.05
    for _, move in moves[moves["chance"] >= least].iterrows():
        i, j = names.index(move["state"]), names.index(move["to_state"])
        bend = 0.28 if len(names) == 2 else 0.17
        ends: Any = {"patchA": nodes[i].get_bbox_patch(), "patchB": nodes[j].get_bbox_patch()}
        look = {
            "arrowstyle": "-|>",
            "mutation_scale": 10,
            "color": colour,
            "linewidth": 0.5 + 3 * move["chance"] ** 0.5,
        }
        # It is drawn after the boxes, whose outlines say where it ends.
        axes.add_artist(
            FancyArrowPatch(
                places[i], places[j], connectionstyle=f"arc3,rad={-bend}", zorder=4, **ends, **look
            )
        )
        across, up = places[j] - places[i]
        x, y = (places[i] + places[j]) / 2 + bend / 2 * np.array([-up, across])
        plain = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        axes.text(x, y, move["spelt"], bbox=plain, zorder=5, **_CENTRED)
    reach = max(abs(places[:, 1]).max() + 0.25, 0.45)
    axes.set(xlim=(-1.45, 1.45), ylim=(-reach, reach), aspect="equal")
    axes.set_axis_off()


def moves(fit: Result) -> list[Picture]:
    """Picture the chance or the rate of each move, as `Fit.quantities` has it."""
    drawn, pictures = fit.drawn_quantities, []
    processes = descriptions.of_processes(fit.model, fit.panel, fit.state_names)
    table = drawn.of_kind("transition_probability", "transition_rate").summarised()
    table = table[table["state"] != table["to_state"]]
    if fit.model.continuous_time:
        digits = map(wording.digits_for, table["lower"], table["upper"])
        spelt = list(map(wording.number, table["median"], digits))
        table = table.assign(chance=-np.expm1(-fit.panel.step * table["median"]), spelt=spelt)
    else:
        table = table.assign(chance=table["median"], spelt=table["median"].map(wording.percent))
    for process, first in drawn.of_kind("initial_probability").labels.groupby(
        "process", sort=False
    ):
        variable = processes.get(str(process), wording.Variable("", ()))  # or several, if joint
        names = {state: variable.label(state) for state in first["state"]}
        scale = max(len(names) / 8, 1)
        for m in range(fit.model.num_clusters):
            own = table[(table["process"] == process) & (table["cluster"] == m)]
            pictures.append(
                Picture(
                    wording.name(str(process)) + f" in cluster {m}" * (fit.model.num_clusters > 1),
                    functools.partial(_draw_moves, names, own, style.look(m)["color"]),
                    (3.0 * scale, 0.95 if len(names) < 3 else 2.1 * scale),
                )
            )
    return pictures
