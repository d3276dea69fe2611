"""The levels of a channel, their order, and values that may be no level."""

import numpy as np
import pandas as pd
import pytest

from chmm_jax import InputError
from tests.tables.tables import first, read, series, stored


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
        ([10.0, 2.0, -1.5, 0.5], ("-1.5", "0.5", "2", "10")),
        ([1, "-", 0], ("0", "1")),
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
def test_word_scales_are_in_order(scale):
    levels = scale.split("; ")
    panel = series(levels[::-1])
    assert (panel.levels, panel.unordered_channels) == ((tuple(levels),), ())
    assert first(panel) == [list(range(len(levels)))[::-1]]


def test_an_alphabetical_order_is_recorded_as_none_until_levels_gives_one():
    panel = series(["green", "amber"])
    assert (panel.levels, panel.unordered_channels) == ((("amber", "green"),), (0,))
    assert series(["green"], like=stored(panel)).unordered_channels == (0,)
    assert series(["green", "amber"], levels={"a": ["green", "amber"]}).unordered_channels == ()
    assert series(["wheeze", "no symptom", "cough"]).unordered_channels == ()


@pytest.mark.parametrize(
    ("values", "levels", "symbols"),
    [
        (["no", "yes", "-"], "no yes", [0, 1, -1]),
        (["no", "yes", "Not tested"], "no yes", [0, 1, -1]),
        (["absent", "UNK", "present"], "absent present", [0, -1, 1]),
        (["mild", "don't know", "severe"], "mild severe", [0, -1, 1]),
        ([2, "refused", 1], "1 2", [1, -1, 0]),
        (["pos", "neg", "Positive", "-ve", "neg"], "neg Positive", [1, 0, 1, 0, 0]),
        (["Y", "no", "yes", "N"], "no yes", [1, 0, 1, 0]),
        (["detected", "non-detected", "nondetected"], "non-detected detected", [1, 0, 0]),
        (["known", "unknown"], "unknown known", [1, 0]),
        (["passed", "failed"], "failed passed", [1, 0]),
        (["clear", "infected", "colonised"], "clear colonised infected", [0, 2, 1]),
        ([1, 2, "dead"], "1 2 dead", [0, 1, 2]),
        (["FALSE", "TRUE", "T"], "FALSE TRUE", [0, 1, 1]),
        (["well", "ill", "admitted"], "admitted ill well", [2, 1, 0]),
        (["drugA", "drugB"], "drugA drugB", [0, 1]),
    ],
)
def test_words_for_no_result_are_missing_and_two_spellings_are_one_level(values, levels, symbols):
    panel = series(values)
    assert (panel.levels[0], first(panel)) == (tuple(levels.split()), [symbols])


def test_new_data_may_use_another_spelling_or_say_that_there_is_no_result():
    earlier = stored(series(["negative", "positive"]))
    assert first(series(["POS", "not done", "neg"], like=earlier)) == [[1, -1, 0]]


def test_the_user_may_keep_what_would_be_missing_or_merged():
    assert first(series(["no", "yes", "unknown"], not_missing=["unknown"])) == [[0, 2, 1]]
    levels = {"a": ["neg", "negative", "unknown"]}
    assert first(series(["negative", "neg", "unknown"], levels=levels)) == [[1, 0, 2]]


@pytest.mark.parametrize(
    "values",
    [
        [0, 1, -9],
        [0, 1, -1],
        [1, 2, 3, 99],
        [1, 2, 3, 4, 5, 9],
        [0, 1, "x"],
        ["no", "yes", "ND"],
        ["low", "high", "-"],
        ["negative", "positive", "indeterminate"],
        ["no", "yes", "weiss nicht"],
        ["none", "mild", "severe", "not graded"],
    ],
)
def test_a_value_that_may_be_no_result_is_refused_and_either_answer_settles_it(values):
    odd, count = values[-1], len(values)
    with pytest.raises(InputError, match=rf"row {count - 1}, column 'a'.*--missing.*--not-missing"):
        series(values)
    assert first(series(values, missing=[f"a={odd}"])) == [[*range(count - 1), -1]]
    assert sorted(first(series(values, not_missing=[odd]))[0]) == list(range(count))


@pytest.mark.parametrize(
    "values", [["no", "yes", 9], ["clerk", "baker", -99], [1, 2, 3, 4, 5, 6, 7, 9]]
)
def test_a_code_beside_words_or_past_an_unused_number_is_refused(values):
    with pytest.raises(InputError, match=rf"row {len(values) - 1}, column 'a'.*--missing"):
        series(values * 8)
    panel = series(values * 8, missing=values[-1:])
    assert set(panel.levels[0]) == set(map(str, values[:-1]))


@pytest.mark.parametrize(
    "values",
    [
        ["negative", "positive", "positve"],
        ["mild", "moderate", "mod"],
        ["relapsed", "stable", "stabel"],
        ["0", "1", "yes"],
        ["no", "yes", "TRUE"],
    ],
)
def test_levels_that_may_be_one_are_refused_and_levels_settles_it(values):
    with pytest.raises(InputError, match=r"two spellings.*row [12], column 'a'.*--levels"):
        series(values)
    assert first(series(values, levels={"a": [values[0], values[1:]]})) == [[0, 1, 1]]
    assert first(series(values, levels={"a": values})) == [[0, 1, 2]]


@pytest.mark.parametrize(
    "values", [range(10), range(-2, 3), [0, 0.5, 1], ["-", "+", "++"], [-1, 1]]
)
def test_plain_levels_are_read_as_they_are(values):
    assert first(series(values)) == [list(range(len(values)))]


@pytest.mark.parametrize(
    ("declared", "levels", "unordered"),
    [
        ("green amber red", "green amber red", ()),
        ("Yes No", "No Yes", ()),
        ("Yes No Refused", "No Yes", ()),
        ("often seldom never", "never seldom often", ()),
        ("low normal high", "low normal high", (0,)),
    ],
)
def test_an_ordered_factor_gives_the_order_from_its_baseline(declared, levels, unordered):
    values = pd.Categorical(sorted(declared.split()), declared.split(), ordered=True)
    panel = read(pd.DataFrame({"id": 1, "time": range(len(values)), "a": values}))
    assert (panel.levels[0], panel.unordered_channels) == (tuple(levels.split()), unordered)
    shown = [(*panel.levels[0], "Refused")[symbol] for symbol in first(panel)[0]]
    assert shown == list(values)
