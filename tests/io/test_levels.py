"""The levels of a channel, their order, and values that may be no level."""

import numpy as np
import pandas as pd
import pytest

from chmm_jax import InputError, ReadingWarning
from tests.io.tables import first, read, series, warned


@pytest.mark.parametrize(
    ("values", "levels"),
    [
        (["positive", "negative"], ("negative", "positive")),
        (["Yes", "No"], ("No", "Yes")),
        ([True, False], ("False", "True")),
        (["+", "-"], ("-", "+")),
        (["detected", "not detected"], ("not detected", "detected")),
        (["mild", "none", "severe"], ("none", "mild", "severe")),
        ([2, "none", 1], ("none", "1", "2")),
        ([1, "None", 0], ("0", "1")),
        ([10.0, 2.0, -1.0, 0.5], ("-1", "0.5", "2", "10")),
        ([1, "-", 0], ("-", "0", "1")),
        ([None, None], ("0", "1")),
        ([1, 1], ("0", "1")),
        (["Positive"], ("Negative", "Positive")),
        (["-"], ("-", "+")),
    ],
)
def test_natural_levels(values, levels):
    panel = series(values)
    assert panel.levels == (levels,)
    spelled = [str(value).removesuffix(".0") for value in values]
    assert first(panel) == [[levels.index(word) if word in levels else -1 for word in spelled]]


def test_levels_are_ordered_and_merged():
    levels = {"A": ["na", ["low", 1], ["high", "*"], "unseen"]}
    panel = series(["LOW", "1.0", "NA", "x", "", 99], levels=levels, missing=[99.0])
    assert panel.levels == (("na", "low", "high", "unseen"),)
    assert first(panel) == [[1, 1, 0, 2, -1, -1]]


def test_missing_leaves_ids_and_times_alone():
    panel = read([(9, 8, 1), (9, 9, 9)], missing=["9"])
    assert (panel.ids, first(panel)) == (("9",), [[1, -1]])


def test_a_value_outside_the_given_levels():
    with pytest.raises(InputError, match=r"row 1, column 'a' \('maybe'\).*'no', 'yes'.*--levels"):
        series(["no", "maybe"], levels={"a": ["no", "yes"]})
    with pytest.raises(InputError, match="in two levels"):
        series([0, 1], levels={"a": [[0, 1], "1.0"]})


@pytest.mark.parametrize("values", [np.arange(11) / 4, np.arange(21)])
def test_a_continuous_channel_needs_its_levels(values):
    with pytest.raises(InputError, match=r"looks continuous.*row \d+, column 'a'.*--levels"):
        series(values)
    assert first(series(values, levels={"a": values})) == [list(range(len(values)))]


@pytest.mark.parametrize(
    "scale",
    [
        "Unchecked; Checked",
        "not colonised; colonised",
        "uninfected; infected",
        "without pain; with pain",
        "seronegative; seropositive",
        "HIV-; HIV+",
        "no growth; light growth; moderate growth; heavy growth",
        "very low; low; medium; high",
        "never; rarely; sometimes; often; always",
        "never smoker; former smoker; current smoker",
        "negative; trace; +; ++",
        "well; ill; dead",
        "<5; 5-20; 20-100; >100",
        "stage I; stage II; stage IV; stage IX",
    ],
)
def test_word_scales_are_in_order_without_a_warning(scale):
    levels = scale.split("; ")
    panel = series(levels[::-1])
    assert (panel.levels, panel.warnings) == ((tuple(levels),), ())
    assert first(panel) == [list(range(len(levels)))[::-1]]


def test_an_alphabetical_baseline_is_a_warning_in_python_until_levels_settles_it():
    with pytest.warns(ReadingWarning, match="only alphabetical.*'amber' the baseline.*--levels"):
        series(["green", "amber"])
    assert not series(["green", "amber"], levels={"a": ["green", "amber"]}).warnings


@pytest.mark.parametrize(
    ("values", "odd"),
    [
        ([0, 1, -9], "-9"),
        ([0, 1, -1], "-1"),
        ([1, 2, 3, 99], "99"),
        (["no", "yes", "-"], "-"),
        (["no", "yes", "Not tested"], "Not tested"),
        (["absent", "present", "UNK"], "UNK"),
        (["pos", "neg", "Positive"], "Positive"),
        (["detected", "not detected", "not-detected"], "not-detected"),
        (["positive", "negative", "positve"], "positve"),
    ],
)
def test_a_code_or_a_second_spelling_is_named_and_the_option_settles_it(values, odd):
    assert warned(series(values), repr(odd), "--levels")
    assert not series(values, missing=[odd]).warnings


@pytest.mark.parametrize("values", [range(10), range(-2, 3), [0, 0.5, 1], ["-", "+", "++"]])
def test_plain_levels_get_no_warning(values):
    assert not series(values).warnings


def test_an_ordered_factor_gives_the_order_and_a_doubtful_one_a_warning():
    def declared(*order):
        values = pd.Categorical(sorted(order), order, ordered=True)
        return read(pd.DataFrame({"id": 1, "time": range(len(order)), "a": values}))

    panel = declared("green", "amber", "red")
    assert (panel.levels[0], first(panel), panel.warnings) == (
        ("green", "amber", "red"),
        [[1, 0, 2]],
        (),
    )
    assert warned(declared("Yes", "No"), "'Yes' the baseline", "--levels")
