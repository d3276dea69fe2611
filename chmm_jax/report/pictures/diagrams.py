"""Diagrams: a grid of the links between processes, and each process's states and moves."""

import functools
import itertools

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import FancyArrowPatch, Rectangle
from matplotlib.text import Text

from chmm_jax.report import style
from chmm_jax.report.style import Picture
from chmm_jax.results import descriptions, time_words, wording
from chmm_jax.results.answers import effects
from chmm_jax.results.interpretation import Interpreted

KEY_TO_LINKS = (
    "Each row is a source, and each column a process that it may affect. Orange (+) means that a higher "
    "level of the source goes with a rise in that process, and blue (−) with a fall. A dark cell is "
    "clear evidence, and a pale one weaker evidence. A white cell has no link, or too few data to show "
    "one. Grey links are not in the model."
)
_RAREST_MOVE, _MOST_NUMBERED = 0.001, 7


def _write(axes: Axes, place: np.ndarray, text: str, **look: object) -> Text:
    return axes.text(place[0], place[1], text, look, ha="center", va="center", fontsize=style.FONT)


def _clearest_of_each_link(fit: Interpreted, cluster: int) -> pd.DataFrame:
    """Take each link's clearest effect, with its place in the grid and whether it leads to later states."""
    table, processes = effects.of_coupling(fit), fit.panel.process_names(fit.model)
    table = table[table["cluster"] == cluster].drop_duplicates(["source", "process"])
    rows, columns = ([processes.index(x) for x in table[key]] for key in ("source", "process"))
    is_onward = [
        fit.state_names[c].index(after) > fit.state_names[c].index(before)
        for c, before, after in zip(columns, table["state"], table["to_state"], strict=True)
    ]
    return table.assign(row=rows, column=columns, rises=(table["median"] > 1) == is_onward)


def _draw_links(fit: Interpreted, cluster: int, axes: Axes) -> None:
    names, table = fit.panel.process_names(fit.model), _clearest_of_each_link(fit, cluster)
    count, exists = len(names), set(zip(table["row"], table["column"], strict=True))
    for row, column in set(itertools.product(range(count), repeat=2)) - exists:
        axes.add_artist(Rectangle((column, row), 1, 1, color="#e4e4e4", linewidth=0))
    for _, link in table[table["clear"] | table["hinted"]].iterrows():
        colour, text = (style.COLOURS[1], "+") if link["rises"] else (style.COLOURS[0], "−")
        corner, alpha = (link["column"], link["row"]), 1 if link["clear"] else 0.25
        axes.add_artist(Rectangle(corner, 1, 1, color=colour, alpha=alpha, linewidth=0))
        if count <= _MOST_NUMBERED:
            digits = wording.digits_for(link["lower"], link["upper"])
            text += f"\n×{wording.number(link['median'], digits)}"
        _write(axes, np.add(corner, 0.5), text, color="white" if link["clear"] else "black")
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


def links(fit: Interpreted) -> list[Picture]:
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
        _write(axes, place, style.wrapped(text, 10, 2).center(3), bbox=box, zorder=3)
        for place, text in zip(places, labels.values(), strict=True)
    ]
    least = _RAREST_MOVE if len(names) <= 4 else 0.05
    for _, move in moves[moves["chance"] >= least].iterrows():
        i, j = names.index(move["state"]), names.index(move["to_state"])
        bend = 0.28 if len(names) == 2 else 0.17
        arrow = FancyArrowPatch(
            places[i],
            places[j],
            arrowstyle="-|>",
            connectionstyle=f"arc3,rad={-bend}",
            patchA=nodes[i].get_bbox_patch(),
            patchB=nodes[j].get_bbox_patch(),
            mutation_scale=10,
            color=colour,
            linewidth=0.5 + 3 * move["chance"] ** 0.5,
            zorder=4,  # It is drawn after the boxes, whose outlines say where it ends.
        )
        axes.add_artist(arrow)
        across, up = places[j] - places[i]
        middle = (places[i] + places[j]) / 2 + bend / 2 * np.array([-up, across])
        plain = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        _write(axes, middle, move["spelt"], bbox=plain, zorder=5)
    reach = max(abs(places[:, 1]).max() + 0.25, 0.45)
    axes.set(xlim=(-1.45, 1.45), ylim=(-reach, reach), aspect="equal")
    axes.set_axis_off()


def moves(fit: Interpreted) -> list[Picture]:
    """Picture the chance or the rate of each move, as `Fit.quantities` has it."""
    drawn, pictures = fit.drawn_quantities, []
    processes = descriptions.of_processes(fit.model, fit.panel, fit.state_names)
    table = drawn.of_kind(f"transition_{fit.model.dynamics.measure}").summarised()
    table, words = table[table["state"] != table["to_state"]], time_words.of(fit.model, fit.panel)
    sizes = [words.chance_and_text(move) for _, move in table.iterrows()]
    table = table.join(pd.DataFrame(sizes, table.index, ["chance", "spelt"]))
    first_states = drawn.of_kind("initial_probability").labels
    for process, first in first_states.groupby("process", sort=False):
        variable = processes.get(str(process), wording.Variable("", ()))  # or several, if joint
        names = {state: variable.label(state) for state in first["state"]}
        scale = max(len(names) / 8, 1)
        size = 3.0 * scale, 0.95 if len(names) < 3 else 2.1 * scale
        for m in range(fit.model.num_clusters):
            own = table[(table["process"] == process) & (table["cluster"] == m)]
            title = wording.name(str(process)) + f" in cluster {m}" * (fit.model.num_clusters > 1)
            draw = functools.partial(_draw_moves, names, own, style.look(m)["color"])
            pictures.append(Picture(title, draw, size))
    return pictures
