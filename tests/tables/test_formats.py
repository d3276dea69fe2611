"""Compressed files, other workbooks, other data frames, and the files of statistical programs."""

import bz2
import gzip
import lzma
import sys
import zipfile

import openpyxl
import pandas as pd
import polars
import pyreadstat
import pytest
import rdata
import xlwt

from chmm_jax import InputError, read_panel
from chmm_jax.tables import limits
from tests.tables.tables import first, noted

TABLE = pd.DataFrame({"id": [1.0, 1, 1, 2], "t": [0.0, 1, 2, 0], "x": [3.0, 1, 2, 1]})
OPTIONS = {"id": "id", "time": "t", "channels": "x"}
EXPECTED = [[2, 0, 1], [0, -1, -1]]
COLOURS = {1: "green", 2: "amber", 3: "red"}


def write_zip(path, *names):
    with zipfile.ZipFile(path, "w") as archive:
        for name in names:
            archive.writestr(name, TABLE.to_csv())


def write_xls(path):
    sheet = (book := xlwt.Workbook()).add_sheet("visits")
    for row, values in enumerate([list(TABLE), *TABLE.to_numpy().tolist()]):
        for column, value in enumerate(values):
            sheet.write(row + 1, column, value)
    book.save(path)


WRITERS = {
    "gzip": lambda path: path.write_bytes(gzip.compress(TABLE.to_csv().encode())),
    "bzip2": lambda path: path.write_bytes(bz2.compress(TABLE.to_csv().encode())),
    "xz": lambda path: path.write_bytes(lzma.compress(TABLE.to_parquet())),
    "zip": lambda path: write_zip(path, "export/visits.csv", "__MACOSX/._visits.csv"),
    "xls": write_xls,
    "ods": lambda path: TABLE.to_excel(path, engine="odf"),
    "Stata 114": lambda path: TABLE.to_stata(path, version=114),
    "Stata 118": lambda path: TABLE.to_stata(path, version=118),
    "SPSS": lambda path: pyreadstat.write_sav(TABLE, path, compress=True),
    "SAS transport": lambda path: pyreadstat.write_xport(TABLE, path),
    "rds": lambda path: rdata.write_rds(path, TABLE),
    "RData": lambda path: rdata.write_rda(path, {"visits": TABLE, "seed": 1}),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_format_is_known_by_its_content_and_refused_when_cut_short(kind, tmp_path):
    WRITERS[kind](path := tmp_path / "table")
    panel = read_panel(path, **OPTIONS)
    assert (panel.ids, first(panel)) == (("1", "2"), EXPECTED)
    path.write_bytes(path.read_bytes()[:40])
    with pytest.raises(InputError, match="table"):
        read_panel(path, **OPTIONS)


def test_a_polars_enum_gives_the_order_and_a_categorical_does_not():
    frame = polars.DataFrame(TABLE.assign(x=TABLE["x"].map(COLOURS)).to_dict("list"))
    for kind, levels in [
        (polars.Enum(list(COLOURS.values())), ("green", "amber", "red")),
        (polars.Categorical, ("amber", "green", "red")),
    ]:
        assert read_panel(frame.cast({"x": kind}), **OPTIONS).levels == (levels,)


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
def test_value_labels_name_and_order_the_levels_unless_the_codes_are_asked_for(write, tmp_path):
    write(TABLE.astype("int32"), path := tmp_path / "table", variable_value_labels={"x": COLOURS})
    panel = read_panel(path, **OPTIONS)
    assert (panel.levels[0], first(panel)) == (("green", "amber", "red"), EXPECTED)
    assert read_panel(path, **OPTIONS, levels={"x": [3, 2, 1]}).levels[0] == ("3", "2", "1")
    assert read_panel(path, **OPTIONS, missing=[2]).levels[0] == ("green", "red")


def test_declared_missing_codes_are_missing(tmp_path):
    pyreadstat.write_sav(TABLE, path := tmp_path / "table.sav", missing_ranges={"x": [3.0]})
    panel = read_panel(path, **OPTIONS)
    assert first(panel) == [[-1, 0, 1], [0, -1, -1]] and noted(panel, "declares '3' missing")


def test_an_archive_of_several_tables_needs_a_choice_and_unpacks_within_the_limit(
    tmp_path, monkeypatch
):
    write_zip(path := tmp_path / "tables.zip", "draft.csv", "final.csv")
    with pytest.raises(InputError, match=r"'draft.csv', 'final.csv'.*--sheet"):
        read_panel(path, **OPTIONS)
    assert first(read_panel(path, **OPTIONS, sheet="final.csv")) == EXPECTED
    path.write_bytes(gzip.compress(b"0" * 10**5))
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10**4)
    with pytest.raises(InputError, match=r"unpacked.*the limit"):
        read_panel(path, **OPTIONS)


def test_a_missing_library_is_named_with_its_extra(tmp_path, monkeypatch):
    WRITERS["SPSS"](path := tmp_path / "table.sav")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r"SPSS.*\[formats\]"):
        read_panel(path, **OPTIONS)


def test_a_formula_with_no_saved_value_is_refused_if_its_column_is_read(tmp_path):
    book = openpyxl.Workbook()
    for row in [["id", "t", "x", "unread"], [1, 0, 0, "=1+1"], [1, 1, "=B3", 0], [1, 2, 1, 0]]:
        book.active.append(row)
    book.save(path := tmp_path / "table.xlsx")
    with pytest.raises(InputError, match=r"1 formula, in 'C3'.*save it again"):
        read_panel(path, **OPTIONS)


def test_a_nul_character_is_refused_with_its_line(tmp_path):
    (path := tmp_path / "table.csv").write_bytes(b"id,t,x\n1,0,0\n1,1,1\0\n1,2,0\n")
    with pytest.raises(InputError, match=r"Line 3 .* NUL"):
        read_panel(path, **OPTIONS)
