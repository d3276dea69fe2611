"""Chooses the layout that a test is about."""

from unittest import mock

from chmm_jax.likelihood import layout
from chmm_jax.likelihood.trees import Trees


def laid_out_as(kind, model, data):
    """Return the data as "trees", "series" or "uncoupled"."""
    with mock.patch.object(layout, "_MOST_TREE_STATES", 256 * (kind == "trees")):
        found = layout.lay_out(model, data, approximation=kind if kind == "uncoupled" else None)
    assert isinstance(found.tiles, Trees) == (kind == "trees")
    return found
