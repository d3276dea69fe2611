"""Labels, units, dates and declared missing values in the files of R, Stata, SPSS and SAS."""

import datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from rdata.parser import RObject, RObjectInfo, RObjectType

from chmm_jax import InputError, read_panel
from tests.tables.tables import first, stored

TABLE = pd.DataFrame(
    {"id": [1.0, 1, 1, 2, 2, 3], "t": [0.0, 1, 2, 0, 1, 0], "x": [0.0, 1, 1, 1, 0, 0]}
)
OPTIONS = {"id": "id", "time": "t", "channels": "x"}
EXPECTED = [[0, 1, 1], [1, 0, -1], [0, -1, -1]]


def r_vector(values, **attributes):
    """Give a vector R's attributes, which rdata does not write by itself."""
    convert = rdata.conversion.ConverterFromPythonToR().convert_to_r_object
    vector = convert(values)
    vector.info.object = "class" in attributes
    for name, value in attributes.items():
        tag = RObject(RObjectInfo(RObjectType.SYM, False, False, False, 0, 0), None, None)
        tag.value = convert(np.array([name])).value[0]
        value = value if isinstance(value, RObject) else convert(np.array(value))
        rest = vector.attributes or convert(None)
        info = RObjectInfo(RObjectType.LIST, False, False, True, 0, 0)
        vector.attributes, vector.info.attributes = RObject(info, (value, rest), None, tag), True
    return vector


def write_r(table, path, **attributes):
    """`attributes` holds those of each column that has any."""
    data = rdata.conversion.convert_python_to_r_data(table)
    for name, own in attributes.items():
        data.object.value[list(table).index(name)] = r_vector(table[name].to_numpy(), **own)
    rdata.unparser.unparse_file(path, data)


def write_haven(table, path, variable_value_labels):
    def attributes(labels):
        named = r_vector(np.array(list(labels), float), names=list(labels.values()))
        return {"labels": named, "class": ["haven_labelled", "vctrs_vctr", "double"]}

    write_r(table, path, **{name: attributes(x) for name, x in variable_value_labels.items()})


@pytest.fixture(params=[pyreadstat.write_sav, pyreadstat.write_dta, write_haven])
def labelled(request, tmp_path):
    """Write the table with more columns, each given as its values and their labels."""

    def write(rows=slice(None), **columns):
        table = TABLE.assign(**{name: np.array(x[0], float) for name, x in columns.items()})[rows]
        labels = {name: x[1] for name, x in columns.items() if x[1]}
        request.param(
            table.reset_index(drop=True), tmp_path / "table", variable_value_labels=labels
        )
        return tmp_path / "table"

    return write


def each(*values):
    return np.repeat(values, [3, 2, 1])


@pytest.mark.parametrize("censored", [5, "In follow-up"])
def test_an_option_names_a_code_or_its_label(labelled, censored):
    fates = {5: "In follow-up", 6: "Died", 7: "Moved"}
    path = labelled(fate=(each(6, 5, 7), fates), last=(each(3, 3, 3), {}))
    options = OPTIONS | {"end_time": "last", "end_cause": "fate", "censored": [censored]}
    panel = read_panel(path, **options)
    assert (panel.causes, panel.end_cause.tolist()) == (("Died", "Moved"), [1, 0, 2])
    panel = read_panel(path, **options, levels={"fate": [["exit", 7], "Died"]})
    assert (panel.causes, panel.end_cause.tolist()) == (("exit", "Died"), [2, 0, 1])


@pytest.mark.parametrize("ending", [2, "dead"])
def test_a_result_that_is_an_ending_goes_by_its_code_or_its_label(labelled, ending):
    path = labelled(x=([0, 1, 2, 1, 0, 0], {0: "well", 1: "ill", 2: "Dead"}))
    panel = read_panel(path, **OPTIONS, end_results={"x": [ending]})
    assert (panel.levels, panel.end_cause.tolist()) == ((("well", "ill"),), [1, 0, 0])


@pytest.mark.parametrize(
    ("values", "labels"),
    [((1, 7, 3), {1: "Not at all", 7: "Very much"}), ((35, 85, 61), {85: "85 and over"})],
)
def test_labels_at_a_few_points_of_a_scale_leave_it_numeric(labelled, values, labels):
    panel = read_panel(labelled(z=(each(*values), labels)), **OPTIONS, covariates=["z"])
    assert panel.covariates["z"].tolist() == list(values)
    new = read_panel(labelled(slice(3, 5), z=(each(*values), labels)), like=stored(panel))
    assert new.covariates["z"].tolist() == [values[1]]


def test_labelled_categories_stay_categories_if_one_lacks_its_label(labelled):
    path = labelled(z=(each(2, 1, 3), {1: "North", 2: "East"}))
    found = read_panel(path, **OPTIONS, covariates=["z"])
    assert found.covariates["z"].tolist() == ["East", "North", "3"]


@pytest.mark.parametrize("missing", [40, "Tube broke"])
def test_a_measured_channel_keeps_its_numbers(labelled, missing):
    path = labelled(x=([1.5, 0, 2.5, 40, 3.5, 4.5], {0: "Below the limit", 40: "Tube broke"}))
    panel = read_panel(path, **OPTIONS, families={"x": "gaussian"}, missing=[missing])
    assert panel.readings_of(0)[0].tolist() == [1.5, 0, 2.5, 3.5, 4.5]


@pytest.mark.parametrize(
    ("labels", "wanted"),
    [
        ({0: "Visit 1", 2: "Visit 2", 9: "Visit 3"}, [0, 2, 9]),
        ({0: "Baseline", 14: "Week 2", 28: "Week 4"}, [0, 14, 28]),
        ({1: "Before", 2: "During", 3: "After"}, [1, 2, 3]),
        ({1: "Baseline", 2: "Month 3", 3: "Year 1"}, [0, 3, 12]),
        ({1: "1990", 2: "1992", 3: "1997"}, [1990, 1992, 1997]),
    ],
)
def test_times_are_their_codes_unless_the_labels_give_other_times(labelled, labels, wanted):
    path = labelled(t=(np.array(list(labels))[TABLE["t"].astype(int)], labels))
    assert read_panel(path, **OPTIONS, continuous_time=True).step_times[0].tolist() == wanted


def test_r_declares_missing_values_and_ranges(tmp_path):
    spss = {"class": ["haven_labelled_spss", "haven_labelled", "double"]}
    for declared in ({"na_values": [4.0, 6.0]}, {"na_range": [3.0, 6.0]}):
        write_r(TABLE.assign(x=[0.0, 4, 1, 1, 6, 0]), path := tmp_path / "table", x=spss | declared)
        assert first(read_panel(path, **OPTIONS)) == [[0, -1, 1], [1, -1, -1], [0, -1, -1]]


def test_durations_of_r_are_put_in_the_unit_of_the_visits(tmp_path):
    table = TABLE.assign(last=each(21.0, 14, 3.5), why=each(1.0, 0, 1))
    units = {
        name: {"class": ["difftime"], "units": [x]}
        for name, x in [("t", "weeks"), ("last", "days")]
    }
    write_r(table, path := tmp_path / "table", **units)
    panel = read_panel(path, **OPTIONS, end_time="last", end_cause="why", continuous_time=True)
    assert panel.end_time.tolist() == [3, 2, 0.5]
    assert first(read_panel(path, **OPTIONS, step="7 days")) == EXPECTED


def test_the_long_integers_of_r_keep_every_digit(tmp_path):
    ids = 2**60 + TABLE["id"].to_numpy(np.int64)
    write_r(
        TABLE.assign(id=ids.view(float)), path := tmp_path / "table", id={"class": ["integer64"]}
    )
    assert read_panel(path, **OPTIONS).ids == tuple(str(2**60 + n) for n in (1, 2, 3))


def test_a_matrix_in_an_r_frame_matters_only_if_it_is_read(tmp_path):
    data = rdata.conversion.convert_python_to_r_data(TABLE.assign(scaled=0.0, pair=0.0))
    data.object.value[3:] = [
        r_vector(each(-1.5, 0, 1.5), dim=np.array([6, 1], np.int32)),
        r_vector(np.arange(12.0), dim=np.array([6, 2], np.int32), **{"class": ["Surv"]}),
    ]
    rdata.unparser.unparse_file(path := tmp_path / "table", data)
    panel = read_panel(path, **OPTIONS, covariates=["scaled"])
    assert (first(panel), panel.covariates["scaled"].tolist()) == (EXPECTED, [-1.5, 0, 1.5])
    with pytest.raises(InputError, match="'pair' holds a matrix"):
        read_panel(path, **OPTIONS, covariates=["pair"])


@pytest.mark.parametrize(
    ("write", "shown_as", "epoch", "per_day"),
    [
        (pyreadstat.write_dta, "%tdMonth_dd,_CCYY", 1960, 1),
        (pyreadstat.write_dta, "%tcDDmonCCYY_HH:MM", 1960, 86_400_000),
        (pyreadstat.write_sav, "EDATE10", 1582, 86_400),
        (pyreadstat.write_sav, "DATETIME20", 1582, 86_400),
        (pyreadstat.write_xport, "DDMMYYP10.", 1960, 1),
        (pyreadstat.write_xport, "DATETIME19.", 1960, 86_400),
        (write_r, "Date", 1970, 1),
        (write_r, "POSIXct", 1970, 86_400),
    ],
)
def test_dates_are_known_by_any_format_that_shows_them(write, shown_as, epoch, per_day, tmp_path):
    zero = datetime.date(1582, 10, 14) if epoch == 1582 else datetime.date(epoch, 1, 1)
    days = [(datetime.date(2023, 1 + int(t), 31 - 3 * (t == 1)) - zero).days for t in TABLE["t"]]
    form = (
        {"t": {"class": [shown_as]}} if write is write_r else {"variable_format": {"t": shown_as}}
    )
    write(TABLE.assign(t=np.array(days, float) * per_day), path := tmp_path / "table", **form)
    panel = read_panel(path, **OPTIONS, step="1 month", origin="common")
    assert first(panel) == EXPECTED
    assert panel.source["start"] == (datetime.date(2023, 1, 31) - datetime.date(1970, 1, 1)).days


def test_an_unknown_label_on_a_code_apart_from_the_others_is_refused_until_it_is_named(labelled):
    path = labelled(x=([0, 1, 9, 1, 0, 0], {0: "Nein", 1: "Ja", 9: "Keine Angabe"}))
    with pytest.raises(InputError, match=r"row 3, column 'x'.*--missing.*--not-missing"):
        read_panel(path, **OPTIONS)
    for name in (9, "Keine Angabe"):
        panel = read_panel(path, **OPTIONS, missing=[name])
        assert (panel.levels, first(panel)[0]) == ((("Nein", "Ja"),), [0, 1, -1])
        panel = read_panel(path, **OPTIONS, not_missing=[name])
        assert (panel.levels, first(panel)[0]) == ((("Nein", "Ja", "Keine Angabe"),), [0, 1, 2])


def test_the_monthly_dates_of_stata_count_in_months(tmp_path):
    table = TABLE.assign(t=720 + 12 * TABLE["t"])
    pyreadstat.write_dta(table, path := tmp_path / "table", variable_format={"t": "%tm"})
    assert first(read_panel(path, **OPTIONS, step="1 year")) == EXPECTED
