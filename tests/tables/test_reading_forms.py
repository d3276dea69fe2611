"""Each way of saving one table gives the panel of the clean file."""

import codecs
import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from chmm_jax import InputError, read_panel

CLEAN = """\
patient,month,nares,Größe,grade
1,0,0,negative,0.5
1,1,1,positive,0
2,0,1,,1
2,3,,negative,0.5
10,1,0,positive,1
"""
HEADER, *ROWS = CLEAN.splitlines()
OPTIONS = {"id": "patient", "time": "month", "channels": ["nares", "Größe", "grade"]}


def lines(*rows):
    return "\n".join(rows) + "\n"


def cells(change, separator=","):
    return lines(*(separator.join(map(change, row.split(","))) for row in [HEADER, *ROWS]))


def frame():
    return pd.read_csv(io.StringIO(CLEAN))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_panel(path, **OPTIONS | options)

    return read


def assert_clean(panel):
    gap = [-1, -1, -1]
    assert panel.ids == ("1", "2", "10")
    assert panel.channels == ("nares", "Größe", "grade")
    assert panel.levels == (("0", "1"), ("negative", "positive"), ("0", "0.5", "1"))
    assert panel.times.tolist() == [0, 1, 2, 3]
    assert panel.observations.dtype == np.int8
    assert panel.observations.tolist() == [
        [[0, 0, 1], [1, 1, 0], gap, gap],
        [[1, -1, 2], gap, gap, [-1, 0, 1]],
        [gap, [0, 1, 2], gap, gap],
    ]


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("ö", "o\u0308"),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": cells(lambda cell: cell or "NA", " "),
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": CLEAN.replace("0.5", '"0,5"'),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "title": 'Swabs by patient; month 0 to 3, "final"\npatient,all\n\n' + CLEAN,
    "footer": CLEAN + "\nExported by the laboratory\n",
    "empty rows": lines("", HEADER, ",,,,", *ROWS[:2], "", "  ", *ROWS[2:], ",,,,", ""),
    "empty columns": lines(*(f",{row.replace(',', ',,', 1)},," for row in [HEADER, *ROWS])),
    "trailing separators": lines(HEADER, *(row + "," for row in ROWS)),
    "short rows": lines(HEADER + ",remark", *ROWS),
    "line break in a remark": lines(HEADER + ",remark", *(row + ',"a\nb"' for row in ROWS)),
    "write.csv": lines('"",' + HEADER, *(f'"{n}",{row}' for n, row in enumerate(ROWS, 1))),
    "write.table": lines(HEADER, *(f'"{n}",{row}' for n, row in enumerate(ROWS, 1))),
    "case of names": lines(HEADER.upper(), *ROWS),
    "case of values": CLEAN.replace("positive", "POSITIVE", 1).replace("negative", "Negative", 1),
    "stray spaces": cells(lambda cell: f" {cell}\u00a0 "),
    "spaces around quotes": cells(lambda cell: f' "{cell}" '),
    "formula quoting": cells(lambda cell: f'="{cell}"'),
    "full-width": CLEAN.replace("10,", "１０,").replace("0.5", "０．５"),
    "row order": lines(HEADER, *ROWS[::-1]),
    "1.0 for 1": cells(lambda cell: cell + ".0" if cell.isdigit() else cell),
    "some 1.0": CLEAN.replace("1,1,1,", "1.0,1.0,1.0,"),
    "repeated row": CLEAN + ROWS[0],
    **{
        f"missing as {word}": cells(lambda cell, word=word: cell or word)
        for word in ["NA", "n/a", "NaN", "NULL", ".", ".a", "#N/A", "<NA>", "None", "?"]
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_text_forms(read, form):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize(
    ("name", "encoding"), [("咽頭", "cp932"), ("Größe", "cp850"), ("Größe", "mac_roman")]
)
def test_a_garbled_name_asks_for_the_encoding(read, name, encoding):
    content, channels = CLEAN.replace("Größe", name).encode(encoding), ["nares", name, "grade"]
    with pytest.raises(InputError, match="--encoding"):
        read(content, channels=channels)
    panel = read(content, channels=channels, encoding=encoding)
    np.testing.assert_array_equal(panel.observations, read(CLEAN).observations)


@pytest.mark.parametrize("words", [("да", "нет"), ("no", "sí"), ("阳性", "阴性"), ("≥5", "≤4")])
@pytest.mark.parametrize("count", [2, 3, 10])
def test_a_short_file_in_utf8_is_not_taken_for_another_encoding(read, words, count):
    content = lines("patient;month;a", *(f"1;{time};{words[time % 2]}" for time in range(count)))
    assert set(read(content, channels="a").levels[0]) == set(words)


def test_a_row_that_ends_early_is_refused_unless_only_its_last_fields_are_empty(read):
    trimmed = CLEAN + "10,2,\n10,3\n"
    with pytest.raises(InputError, match=r"Row 7 has 3 fields.*'Größe'.*--fill-short-rows"):
        read(trimmed)
    assert_clean(read(trimmed, fill_short_rows=True))


def test_a_field_lost_before_a_column_that_is_not_read_is_refused_too(read):
    rows = [row + ",1" for row in ROWS]
    rows[2] = rows[2].replace("1,,", "", 1) + ",0"
    with pytest.raises(InputError, match="Row 4 has 5 fields and the header has 6"):
        read(lines(HEADER + ",batch", *rows))
    assert_clean(read(lines(HEADER + ",remark", ROWS[0] + ",late", *ROWS[1:])))


def test_a_last_column_without_a_name_is_not_taken_for_row_names(read):
    with pytest.raises(InputError, match=r"Row 2 has 4 fields.*Name every column"):
        read(lines("patient,a_1,a_2", "1,0,1,1", "2,1,1,0"), time=None, channels="a")


def test_encoding_settles_the_code_page(read):
    content = lines("patient,month,a", "1,0,да", "1,1,нет").encode("cp1251")
    assert read(content, channels="a", encoding="cp1251").levels == (("да", "нет"),)


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table,
        lambda table: table.convert_dtypes(),
        lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
        lambda table: table.astype("category"),
        lambda table: table.astype(object),
        lambda table: table.astype({"patient": float, "grade": "float32"}),
        lambda table: table.set_index(["patient", "month"]),
        lambda table: table.assign(month=pd.to_timedelta(table["month"], unit="D")),
    ],
)
def test_data_frames(change):
    table = change(frame())
    before = table.copy()
    assert_clean(read_panel(table, **OPTIONS))
    pd.testing.assert_frame_equal(table, before)


def test_parquet(tmp_path):
    frame().to_parquet(tmp_path / "table.parquet")
    assert_clean(read_panel(tmp_path / "table.parquet", **OPTIONS))


def test_workbook_with_a_cover_sheet_and_a_title(tmp_path):
    with pd.ExcelWriter(tmp_path / "table.xlsx") as book:
        pd.DataFrame({"about": ["swabs"]}).to_excel(book, sheet_name="Cover")
        frame().to_excel(book, sheet_name="Data", startrow=2, startcol=1)
        book.sheets["Data"]["A1"] = "Swab results"
    assert_clean(read_panel(tmp_path / "table.xlsx", **OPTIONS))


def test_two_sheets_that_fit_need_a_choice(tmp_path):
    path = tmp_path / "table.xlsx"
    with pd.ExcelWriter(path) as book:
        frame()[:2].to_excel(book, sheet_name="Draft")
        frame().to_excel(book, sheet_name="Final")
    with pytest.raises(InputError, match=r"'Draft', 'Final'.*--sheet"):
        read_panel(path, **OPTIONS)
    with pytest.raises(InputError, match="no sheet 'Last'"):
        read_panel(path, **OPTIONS, sheet="Last")
    assert_clean(read_panel(path, **OPTIONS, sheet="final"))
    assert_clean(read_panel(path, **OPTIONS, sheet=2))


def test_workbook_with_true_dates_and_typed_ones(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ("id", "on", "a"),
        ("007", datetime.date(2024, 1, 2), True),
        (7, "03/01/2024", False),
    ]:
        book.active.append(row)
    book.save(tmp_path / "table.xlsx")
    options = {"id": "id", "time": "on", "channels": "a", "origin": "common"}
    panel = read_panel(tmp_path / "table.xlsx", **options, date_format="%d/%m/%Y")
    assert panel.ids == ("007", "7")
    assert panel.observations[..., 0].tolist() == [[1, -1], [-1, 0]]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        (HEADER, {}, "no rows of data"),
        (CLEAN, {"channels": ["nars"]}, r"no column 'nars'\. Did you mean 'nares'.*--channels"),
        (CLEAN.replace("grade", "nares"), {"channels": "nares"}, "Columns 3 and 5 are both"),
        (CLEAN + "3,0,1,negative,0,5\n", {}, "Row 7 has 6 fields"),
        (lines(HEADER + ",remark", ROWS[0] + ',"open', *(r + "," for r in ROWS[1:])), {}, "Row 2 "),
        (lines(HEADER + ",remark", *(r + ',"open' for r in ROWS[:4])), {}, "quotation mark"),
        ("Title\n\n" + CLEAN + "\n,2,1,,\n", {}, "id is missing in row 10, column 'patient'"),
        (CLEAN + "3,NA,1,,\n", {}, "time is missing in row 7, column 'month'"),
        (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, "Line 1 .* not valid utf-8"),
        (CLEAN.replace("ve", "vé").encode() + b"\xff", {}, "garbled.*--encoding"),
        (CLEAN, {"encoding": "western"}, "not a text encoding"),
        (b"\x89PNG\0\0\0\1\2", {}, "not a text table"),
        (b"PK\x03\x04 cut short", {}, "not a readable xlsx"),
        (b"PAR1\x15 cut short", {}, "not a whole Parquet"),
        (b"\xd0\xcf\x11\xe0", {}, "old or password-protected Excel"),
        (CLEAN, {"time": None}, "--time"),
        (CLEAN, {"id": None}, "--id"),
        (CLEAN, {"channels": []}, "--channels"),
        (CLEAN, {"channels": ["nares", "nares"]}, "twice"),
        (CLEAN, {"step": 0}, "--step"),
        (CLEAN, {"origin": "first"}, "--origin"),
        (CLEAN, {"conflicts": "any"}, "--conflicts"),
        (CLEAN, {"separator": ";;"}, "--separator"),
        (CLEAN, {"levels": {"nares": "01"}}, "--levels"),
        (CLEAN, {"levels": {"skin": [0, 1]}}, "not among the channels"),
    ],
)
def test_mistakes_name_their_cause(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_paths_that_are_not_tables(tmp_path):
    (tmp_path / "swabs.csv").write_text(CLEAN, encoding="utf-8")
    with pytest.raises(InputError, match=r"Did you mean 'swabs\.csv'"):
        read_panel(tmp_path / "swab.csv", **OPTIONS)
    with pytest.raises(InputError, match="cannot be read"):
        read_panel(tmp_path, **OPTIONS)


def test_a_mark_that_may_group_thousands_needs_decimal(read):
    content = lines("patient;month;a", "1;0;0", "1;1.500;1")
    with pytest.raises(InputError, match=r"row 3, column 'month' \('1.500'\).*--decimal"):
        read(content, channels="a", step=0.5)
    assert read(content, channels="a", step=0.5, decimal=".").times[-1] == 1.5
    assert read(content, channels="a", step=0.5, decimal=",").times[-1] == 1500
    assert read(content + "1;0,5;1", channels="a", step=0.5).times[-1] == 1500


def test_other_columns_or_the_earlier_file_show_the_decimal_mark(read):
    options = {"channels": "crp", "covariates": "kg", "families": {"crp": "gaussian"}}
    header = "patient;month;crp;kg"
    earlier = read(lines(header, "1;0;4,750;70,5", "1;1;1,500;70,5", "2;0;2,000;81"), **options)
    assert earlier.values[0, :, 0].tolist() == [4.75, 1.5]
    new = lines(header, "7;0;2,375;64")
    assert read(new, like=earlier, **options).values[0, 0, 0] == 2.375
    for content, like in [(new, None), ('patient,month,crp,kg\n7,0,"2,375",64', earlier)]:
        with pytest.raises(InputError, match="--decimal"):
            read(content, like=like, **options)
