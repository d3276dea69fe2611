"""Small tables for the tests of reading."""

import dataclasses
import json

import pandas as pd

from chmm_jax import read_panel


def read(rows, columns="id time a", **options):
    table = pd.DataFrame(rows, columns=columns.split())
    defaults = {} if "like" in options else {"id": "id", "time": "time", "channels": ["a"]}
    return read_panel(table, **defaults | options)


def series(values, **options):
    return read([(1, time, value) for time, value in enumerate(values)], **options)


def first(panel):
    return panel.observations[..., 0].tolist()


def noted(panel, words):
    return any(words in note for note in panel.notes)


def stored(panel):
    return dataclasses.replace(panel, source=json.loads(json.dumps(panel.source)))


PENS = [(1, 0, 10, "+", 0), (1, 0, 2, "-", 1), (1, 1, 2, "+", None)]


def pens(rows=PENS, **options):
    return read(rows, "id time cow a b", **options)


def covariate(values, **options):
    visits = [(1, 1, 0), (1, 3, 1), (1, 4, 1), (2, 0, 1)]
    rows = [(*visit, value) for visit, value in zip(visits, values, strict=True)]
    return read(rows, "id time a x", **{"covariates": ["x"]} | options)
