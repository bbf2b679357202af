"""Tables as people save them read as the clean file does, or are refused with a place."""

import csv
import datetime
import io
import random
import subprocess
import sys
import zipfile
from types import SimpleNamespace

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.frontends.tables.reader import read_table
from dolfinx_ddpgd.frontends.tables.writer import write_table

RANGES = {"mu": SimpleNamespace(low=1, high=5), "load": SimpleNamespace(low=-10, high=5000)}
MU = {"mu": RANGES["mu"]}
CLEAN = "mu,load,note\n1.5,-2,café\n3,1250.25,größer\n"
CELLS = [["mu", "load", "note"], [1.5, -2, "café"], [3, 1250.25, "größer"]]
SHEET = "xl/worksheets/sheet1.xml"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table"

    def read(content, ranges=RANGES):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, ranges)

    return read


def workbook(*sheets, hidden=()):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for index, rows in enumerate(sheets):
        sheet = book.create_sheet()
        sheet.sheet_state = "hidden" if index in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


def edited(change, part=SHEET):
    """The clean workbook with one of its parts rewritten."""
    old = zipfile.ZipFile(io.BytesIO(workbook(CELLS)))
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name == part else old.read(name))
    return data.getvalue()


def written(columns, extras=()):
    write_table(stream := io.StringIO(), columns, extras)
    return stream.getvalue()


SAME = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "utf-32": CLEAN.encode("utf-32"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted commas": 'mu,load,note\n"1,5",−2,café\n3,"1250,25",größer',
    "order and case": "note,LOAD,Mu\ncafé,-2,1.5\ngrößer,1250.25,3\n",
    "spaces": ' mu , "load" ,note\n 1.5\xa0, -2 , "café" \n3 ,1250.25,größer ',
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "title": "sep=,\nValues of mu, by load\n\n" + CLEAN,
    "foreign title": "Расчёт\n".encode("cp1251") + CLEAN.encode("cp1252"),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "xlsx": workbook(CELLS),
    "xlsx offset": workbook([["Notes"]], [["Title"], [], *([None, *row] for row in CELLS)]),
    "xlsx text": workbook([CELLS[0], ["1,5", " -2", "café"], CELLS[2]]),
    "xlsx hidden copy": workbook(CELLS, CELLS[:2], hidden=[1]),
    "xlsx wrong size": edited(lambda xml: xml.replace(b"A1:C3", b"A1:A1")),
}

REFUSED = {
    "empty file": ("", "is empty"),
    "header only": ("mu,load\n", "row 1: no rows"),
    "missing column": ("Title\nmu,lod\n1,2", "row 2: no column for 'load'.*'lod'"),
    "column twice": ("mu,load,MU\n1,2,3", "row 1, column 3.*column 1"),
    "empty value": ("mu,load\n\n1,2\n,2", r"row 4, column 1 \('mu'\): the value is empty"),
    "short row": ("mu,load\n1", "row 2, column 2.*empty"),
    "out of range": ("mu,load\n5.00001,2", "row 2, column 1.*outside the range 1.0 to 5.0"),
    **{
        cell: (f'mu,load\n1,"{cell}"', "row 2, column 2.*not a finite number")
        for cell in ("nan", "inf", "1e999", "1_0", "2 Pa", "1,250.5", "1 250", "1\n2", "=1+1")
    },
    "comma or thousands": ('mu,load\n1,"1,250"', "row 2, column 2.*ambiguous"),
    "point or thousands": ("mu;load\n1;1.250", "row 2, column 2.*ambiguous"),
    "both marks": ("mu;load\n1,5;9.250", "row 2, column 2.*ambiguous"),
    "split decimals": ("mu,load\n1,5,2", "row 2, column 3.*semicolons"),
    "split into a note": ("mu,load,note\n1,5,2,", "row 2, column 4.*semicolons"),
    "open quote": ('mu,load,note\n1,2,"a\n3,4,b', "row 2: a quote"),
    "two open quotes": ('mu,load,note\n1,2,"a\n3,4,"b', "row 2: a quote"),
    "code page": ("mu,load,note\n1,2,Расчёт".encode("cp1251"), "row 2, column 3.*UTF-8"),
    "two encodings": (CLEAN.encode() + b"1,2,\xe9", "row 4, column 3.*UTF-8"),
    "cut utf-16": (CLEAN.encode("utf-16")[:-1], "damaged"),
    "too wide": (CLEAN + "," * 20_000, "row 4.*at most"),
    "xls": (b"\xd0\xcf\x11\xe0", "old .xls"),
    "cut xlsx": (workbook(CELLS)[:-40], "damaged"),
    "two sheets": (workbook(CELLS, CELLS), "Hide or remove"),
    "date": (workbook([CELLS[0], [1, datetime.date(2024, 1, 2)]]), "row 2, column 2.*2024-01-02"),
    "boolean": (workbook([CELLS[0], [True, 1]]), "row 2, column 1.*TRUE"),
    "unsaved formula": (workbook([CELLS[0], [1, "=1+1"]]), "row 2, column 2.*empty"),
    "zip bomb": (edited(lambda xml: xml + b" " * 2**25), "unpacks to"),
}


@pytest.mark.parametrize("name", SAME)
def test_variant_reads_as_the_clean_file(read, name):
    rows = read(SAME[name])
    values = [(name, column.tolist()) for name, column in rows.values.items()]
    assert values == [("mu", [1.5, 3]), ("load", [-2, 1250.25])]
    assert rows.extras == [("note", ["café", "größer"])]


@pytest.mark.parametrize("name", REFUSED)
def test_refusal_names_its_place_and_cause(read, name):
    content, message = REFUSED[name]
    with pytest.raises(InputError, match=message) as caught:
        read(content)
    assert str(caught.value).isprintable()


def test_unreadable_paths_are_refused(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(InputError, match="Cannot read"):
            read_table(path, RANGES)


@pytest.mark.parametrize(
    "text", ["mu;load\n1;1,250", "mu,load\n1,1.250", "mu\tload\n1,5\t1,250", "mu;load\n1.5;1.250"]
)
def test_separator_or_other_cells_settle_the_decimal_mark(read, text):
    assert read(text).values["load"] == [1.25]


def test_single_column_takes_decimal_commas(read):
    assert read("mu\n1,250\n2\n", MU).values["mu"].tolist() == [1.25, 2]


def test_own_code_page_is_used_on_windows(read, monkeypatch):
    monkeypatch.setattr("locale.getencoding", lambda: "cp1251")
    assert read("mu;имя\n2;Расчёт".encode("cp1251"), MU).extras == [("имя", ["Расчёт"])]


def test_names_that_differ_in_case_keep_their_columns(read):
    values = read("K,k\n1,2", {"k": MU["mu"], "K": MU["mu"]}).values
    assert values == {"k": [2], "K": [1]}


def test_rounding_at_the_bounds_counts_as_inside(read):
    assert read("mu\n0.999999999997\n5.000000000003", MU).values["mu"].tolist() == [1, 5]
    with pytest.raises(InputError, match="outside"):
        read("mu\n5.000000000005", MU)


def test_unnamed_and_repeated_extras_are_kept(read):
    assert read(",mu,a,a\n0,2,x", MU).extras == [("", ["0"]), ("a", ["x"]), ("a", [""])]


def test_far_row_in_a_small_workbook_meets_the_limit(read, monkeypatch):
    monkeypatch.setattr("dolfinx_ddpgd.frontends.tables.grid.MAX_ROWS", 1000)
    with pytest.raises(InputError, match="at most"):
        read(edited(lambda xml: xml.replace(b'<row r="3"', b'<row r="999999999999"')))


def test_openpyxl_waits_until_it_is_needed():
    code = "import sys, dolfinx_ddpgd.frontends.tables.reader; sys.exit('openpyxl' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-1+2", "@SUM(1)", " =1", "\tx", "＝1", "-"])
def test_formulas_are_written_as_text(text):
    header, row = csv.reader(io.StringIO(written({text: [-1.0]}, [(text, [text])])))
    assert header == [f"'{text}", f"'{text} (input)"]
    assert row == ["-1.0", "'" + text]


def test_numbers_and_plain_text_are_written_unchanged():
    extras = [("a", ["-2", "-1.5e-3", "x-y", "a;=1"])]
    expected = 'y,a\n0.0,-2\n1.0,-1.5e-3\n2.0,x-y\n3.0,"a;\'=1"\n'
    assert written({"y": np.arange(4)}, extras) == expected


def test_unequal_columns_are_not_written():
    with pytest.raises(ValueError, match="one length"):
        written({"a": [1.0]}, [("b", [])])


def test_long_table_survives_a_round_trip(read):
    mu = np.random.default_rng(0).uniform(1, 5, 120_001)
    assert np.array_equal(read(written({"mu": mu}), MU).values["mu"], mu)


@given(st.lists(st.tuples(st.floats(-10, 5000), st.text('ab ,;"\t\r\né=-1')), min_size=1))
def test_what_is_written_reads_back(read, rows):
    loads, notes = zip(*rows, strict=True)
    table = read(written({"load": loads}, [("note", notes)]), {"load": RANGES["load"]})
    assert table.values["load"].tolist() == list(loads)
    cells = table.extras[0][1]
    assert [cell.replace("'", "").strip() for cell in cells] == [note.strip() for note in notes]
    assert not any(cell.startswith("=") for cell in cells)


def mutated(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        start = rng.randrange(len(data) + 1)
        insert = rng.choice([rng.randbytes(1), b"", *(bytes([sign]) for sign in b',;"\n\0.9<')])
        data[start : start + rng.randint(0, 2)] = insert
    return bytes(data)


@pytest.mark.slow
def test_fuzzed_files_are_read_or_refused(read):
    rng = random.Random(0)
    seeds = [each.encode() if isinstance(each, str) else each for each in SAME.values()]
    files = [mutated(rng.choice(seeds), rng) for _ in range(1500)]
    for part in [SHEET, "xl/workbook.xml", "xl/styles.xml"] * 25:
        files.append(edited(lambda xml: mutated(xml, rng), part))
    for content in files:
        try:
            rows = read(content)
        except InputError as error:
            assert str(error).isprintable()
        else:
            assert np.all((rows.values["mu"] >= 1) & (rows.values["mu"] <= 5))
            written(rows.values, rows.extras).encode()
