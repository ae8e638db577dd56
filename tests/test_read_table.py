import bz2
import gzip
import io
import lzma
import re
import tarfile
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nonignorable import DataError, datasets, read_table, visits
from nonignorable._data.files import formats

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::nonignorable.AssumptionWarning")
CLEAN = "id,âge,y,site\n007,41,1.5,Besançon\n7,38,,Le Mans\n12,1250,-0.25,\n"
EXPECTED = pd.read_csv(io.StringIO(CLEAN), dtype={"id": str})
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "study.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def workbook(**sheets):
    book = openpyxl.Workbook()
    buffer = io.BytesIO()
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.save(buffer)
    return buffer.getvalue()


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred():
    return tarfile.TarInfo("study.csv").tobuf() + bytes(1024)


ROWS = [list(EXPECTED), ["007", 41, 1.5, "Besançon"], [7, 38, None, "Le Mans"], [12, 1250, "-0.25"]]
FROM_R = '"id","âge","y","site"\n"1","007",41,1.5,"Besançon"\n"2","7",38,NA,"Le Mans"\n"3","12",1250,-0.25,NA'
SAVED = {
    "clean": CLEAN,
    "semicolons and decimal commas": EUROPEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"').replace("-0.25", '"-0,25"'),
    "thousands": EUROPEAN.replace("1250", "1.250"),
    "thousands by spaces": EUROPEAN.replace("1250", "1\u202f250").replace("-", "−"),
    "separator hint": "sep=;\n" + EUROPEAN,
    "Windows": EUROPEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "byte order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-le"),
    "accents apart": unicodedata.normalize("NFD", CLEAN),
    "no-break spaces": CLEAN.replace("Le Mans", "Le\xa0Mans"),
    "full-width digits": CLEAN.replace("1.5", "１．５"),
    "gzip": gzip.compress(EUROPEAN.encode("cp1252")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped({"data/": "", "data/study.csv": CLEAN, "__MACOSX/._study.csv": "x"}),
    "a sentence above spaces": "These are all the 3 visits of my study\n" + FROM_R.replace(",", " "),
    "title": "Visits, 2024 export\n\n" + CLEAN,
    "padded title": "Visits;;;\nsite:;2;;\n;;;\n" + EUROPEAN,
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "padded cells": CLEAN.replace(",", " ,\xa0"),
    "padded quotes": CLEAN.replace("Le Mans", ' "Le Mans" '),
    "SAS": CLEAN.replace(",,", ",.,"),
    "Stata": CLEAN.replace(",,", ",.a,"),
    "R write.csv": '"",' + FROM_R,
    "R write.table": FROM_R.replace(",", " "),
    "joined files": CLEAN.replace("\n12", "\nid,âge,y,site\n12"),
    "xlsx": workbook(data=ROWS),
    "xlsx with notes": workbook(about=[["Exported by hand"], ["on a Monday"]], data=ROWS),
    "xlsx in a zip": zipped({"study.xlsx": workbook(data=ROWS)}),
    "xlsx with a formula in its title": workbook(data=[["=TODAY()"], *ROWS]),
    "xlsx with a title": workbook(data=[["My study"], [], *ROWS[:2], [], *ROWS[2:]]),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_saved_file_equals_the_clean_one(read, form):
    pd.testing.assert_frame_equal(read(SAVED[form]), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("id,y\n", "no rows"),
        ("1,2\n3,4\n", "Line 1 should name the columns"),
        ("id,y\n1,2\n3,4,5\n6,7\n", "Line 3 has 3 cells"),
        ("id,y,z\n1,2,3\n4,5\n6,7,8\n", "Line 3 has 2 cells"),
        ("id,y\n1,2,5\n1,4,5\n", "Line 2 has 3 cells"),
        ("id,y,y\n1,2,3\n", "Two columns are named 'y'"),
        ("id,,y\n1,2,3\n4,5,6\n", "Column 2 has values but no name"),
        ("id,y\nno.,mg/l\n1,2\n3,4\n", "Lines 1 and 2 both look like a header"),
        ("id,t,x,y\n,,,-\n1,2,3,4\n5,6,7,8\n", "Lines 1 and 2 both look like a header"),
        ("id,y\n1,2\n3,4\nTotal,6\n", "Line 4 looks like a note or a total"),
        ("id,y\n1,2\n3,4\nSource: the lab,\n", "Line 4 looks like a note"),
        ('id,y\n1,"2\n3,4\n', "Line 2 has a quotation mark"),
        ("id;y\n1;1.234\n2;12\n", "'1.234' on line 2 may have a decimal mark"),
        ("id\ty\n1\t1,234\n", "'1,234' on line 2 may have a decimal mark"),
        ("id;y\n1;1.5\n2;2,5\n", "'2,5' on line 3 and '1.5' on line 2"),
        (b"\xd0\xcf\x11\xe0rest", "old or password-protected Excel"),
        ("id,y\n1,2.5\n2,(0.25)\n", r"'\(0.25\)' on line 3 may be a negative number"),
        ("id,y\n1,2.5\n2,0.25-\n", "'0.25-' on line 3 may be a negative number"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged"),
        (gzip.compress(tarred()), "tar. Unpack it"),
        (zipped({"a.csv": CLEAN, "b.csv": CLEAN}), "archive of 2 files: 'a.csv', 'b.csv'"),
        (zipped({"mimetype": "sheet", "content.xml": ""}), "OpenDocument"),
        (b"id,y\n1,\x81\n", "not text"),
        (b"id,y\n1,\x00\x81", "not text"),
        (workbook(data=ROWS)[:300], "damaged"),
        (workbook(a=ROWS, b=ROWS), "sheets 'a', 'b'"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_an_unreadable_file_names_the_cause(read, content, message):
    with pytest.raises(DataError, match=f"study.csv.*{message}"):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    assert read("id;y\n1;1.234\n", decimal=".")["y"][0] == 1.234
    assert read("id;y\n1;1.234\n", decimal=",")["y"][0] == 1234
    assert read("id,y\n1.1,2\n1.10,3\n", text=["id"])["id"].nunique() == 2
    assert list(read("id,2019\n1,2\n", header=1)) == ["id", "2019"]
    assert list(read("a:b\n1:2\n", sep=":")) == ["a", "b"]
    assert read("id,site\n1,Łódź\n".encode("cp1250"), encoding="cp1250")["site"][0] == "Łódź"
    pd.testing.assert_frame_equal(read(workbook(notes=[["hello"]], data=ROWS), sheet="data"), EXPECTED)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-32"])
def test_one_accent_in_a_short_file(read, encoding):
    for sign in "éµüßÅ°€’™":
        assert read(f"id,y\n1,{sign}g\n".encode(encoding))["y"][0] == f"{sign}g"
        assert list(read(f"BMI\t{sign}\n1\t2".encode(encoding))) == ["BMI", sign]
    assert read(("id,unit\n" + "1,g\n" * 60_000 + "2,µg\n").encode(encoding))["unit"].iloc[-1] == "µg"


@pytest.mark.parametrize("sep", ["\t", "|", " ", ";", "xlsx"])
def test_a_point_that_may_group_thousands(read, sep):
    rows = [["id", "copies"], [1, "1.200"], [2, 400], [3, "25.000"]]
    content = workbook(data=rows) if sep == "xlsx" else "".join(sep.join(map(str, row)) + "\n" for row in rows)
    with pytest.raises(DataError, match=r"'1\.200' on line 2 .* decimal="):
        read(content)
    assert read(content, decimal=",")["copies"].tolist() == [1200, 400, 25000]
    assert read(content, decimal=".")["copies"].tolist() == [1.2, 400, 25]


def test_a_point_that_the_file_explains(read):
    assert read("id,y\n1,1.200\n2,400\n")["y"][0] == 1.2
    assert read("x\ty\n0.5\t1.200\n2\t400\n")["y"][0] == 1.2
    assert read("x\ty\n0,5\t1.200\n2\t400\n")["y"][0] == 1200
    assert read("x\ty\n1\t1.200\n2\t40000\n")["y"][0] == 1.2
    with pytest.warns(UserWarning, match="every cell has three decimals"):
        assert read("id\ty\n1\t1.200\n2\t3.125\n")["y"][0] == 1.2


@pytest.mark.parametrize(
    ("above", "rows"),
    [
        ("", "1,0,1.5\n2,1,3\n"),
        ("", "A1,male,NA\nA2,female,3\n"),
        ("", "A1,male,yes\nA2,male,yes\n"),
        ("Columns in order: Patient number, Outcome, Month.\n\n", "1 0 1.5\n2 1 3\n3 1 3\n"),
        ("A trial of 294 patients in 2 arms\n", "1 0 1.5\n2 1 3\n3 1 3\n"),
        ("Toenails\n", "1\t0\t1.5\n2\t1\t3\n"),
        ("My study;;\n", "1;;\n2;1;3\n3;1;3\n4;1;3\n"),
    ],
)
def test_a_file_with_no_header_says_so_and_takes_names(read, above, rows):
    with pytest.raises(DataError, match=r"no header, pass names=\[\.\.\.\] with 3 names"):
        read(above + rows)
    expected = pd.read_csv(io.StringIO(re.sub("[ \t;]", ",", rows)), names=[*"abc"])
    pd.testing.assert_frame_equal(read(above + rows, names=[*"abc"]), expected)


def test_names_lose_no_row_and_take_no_header_for_data(read):
    with pytest.raises(DataError, match="pass header=1 too"):
        read(CLEAN, names=[*"abcd"])
    pd.testing.assert_frame_equal(read(CLEAN, names=[*"abcd"], header=1), EXPECTED.set_axis([*"abcd"], axis=1))
    with pytest.raises(DataError, match="give 2 names"):
        read("1,2\n3,4\n", names=[*"abc"])
    with pytest.raises(DataError, match="Line 1 has 3 cells"):
        read("1,2,3\n4,5\n6,7\n", names=[*"ab"])
    with pytest.raises(ValueError, match="list of column names"):
        read("1,2\n", names="ab")
    assert read(workbook(data=[[1, 2.5], [3, 4]]), names=[*"ab"]).to_dict("list") == {"a": [1, 3], "b": [2.5, 4]}


def test_a_sheet_s_numbers_have_no_decimal_mark(read):
    content = workbook(data=[["id", "site", "y"], [1.125, 1.125, 1.125], [2, "A", "2,5"]])
    for options in {}, {"decimal": ","}:
        table = read(content, text=["id"], **options)
        assert table.to_dict("list") == {"id": ["1.125", "2"], "site": ["1.125", "A"], "y": [1.125, 2.5]}


def with_results(*results, recompute=False):
    """A workbook with two formulas, each followed by the XML of its stored result."""
    with zipfile.ZipFile(io.BytesIO(workbook(data=[["id", "y"], [1, "=A2"], [2, "=A3"]]))) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    for row, (kind, value) in enumerate(results, 2):
        cell = f'<c r="B{row}" t="{kind}"><f>A{row}</f>{value}</c>'
        sheet = "xl/worksheets/sheet2.xml"
        parts[sheet] = re.sub(f'<c r="B{row}".*?</c>', cell, parts[sheet])
    if not recompute:
        parts["xl/workbook.xml"] = parts["xl/workbook.xml"].replace('fullCalcOnLoad="1"', "")
    return zipped(parts)


def test_a_formula_needs_a_stored_value(read):
    one = ("n", "<v>1</v>")
    zero = ("n", "<v>0</v>")
    for content in with_results(one), with_results(one, ("str", "")), with_results(zero, zero, recompute=True):
        with pytest.raises(DataError, match="'B3' have no stored value"):
            read(content)
    assert read(with_results(zero, zero))["y"].tolist() == [0, 0]
    np.testing.assert_array_equal(read(with_results(one, ("str", "<v></v>")))["y"], [1, np.nan])


def test_labels_that_differ_only_in_spelling_are_kept_and_named(read):
    content = "id,sex\n1,Male\n2,male\n"
    with pytest.warns(UserWarning, match=r"'Male', 'male'.*text=\['sex'\]"):
        assert read(content)["sex"].nunique() == 2
    assert read(content, text=["sex"])["sex"].nunique() == 2


LONG = "id,y,arm\n" + "".join(f"{k},{k}.5,a\n" for k in range(300))


@pytest.mark.parametrize(
    "last",
    [
        *("1,2.5,b", "007,2,b", "12345678901234567,2,b", "NA,NA,NA", "1.0,.a,", "1,<0.50, é ", '1,"1,250.5","a,b"'),
        *('1,2,"a\nb"\n2,3,c', '1,2,5"', " , , \n1,2,b", "\n1,2,b", "id,y,arm\n1,2,b", "1,2,b,,", "1,-Inf,b"),
    ],
)
def test_a_row_means_the_same_far_down_a_file(read, last):
    late = read(LONG + last)
    early = read(LONG.replace("\n", f"\n0,0.5,a\n{last}\n", 1))
    n = len(late) - 300
    pd.testing.assert_frame_equal(late[300:].reset_index(drop=True), early[1 : n + 1].reset_index(drop=True))
    pd.testing.assert_frame_equal(late[:300], early[n + 1 :].reset_index(drop=True))


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("1,2", "Line 302 has 2 cells"),
        ("1,2,a,b", "Line 302 has 4 cells"),
        ('1,2,5",6"', "Line 302 has 4 cells"),
        ('1,2,"a\n2,3,"b', "Line 302 has a quotation mark"),
        ('1,"2,5",a', "'2,5' on line 302"),
        ("Total,2,", "Line 302 looks like a note or a total"),
    ],
)
def test_a_fault_far_down_a_file_is_named(read, last, message):
    with pytest.raises(DataError, match=message):
        read(LONG + last)


def test_options_reach_far_down_a_file(read):
    assert read(LONG + "1,1.10,a", text=["id", "y"]).iloc[-1].tolist() == ["1", "1.10", "a"]
    assert list(read(LONG.removeprefix("id"))) == ["y", "arm"]
    with pytest.raises(DataError, match="has not the one given"):
        read(LONG, decimal=",")
    with pytest.raises(DataError, match=r"'1\.000' on line 302"):
        read("id\tn\n" + "1\t400\n" * 300 + "1\t1.000\n")


def test_long_ids_and_booleans(read):
    table = read("id,ill,seen\n12345678901234567891,TRUE,true\n12345678901234567892,FALSE,NA\n")
    assert table["id"].nunique() == 2
    assert table["ill"].tolist() == [True, False]
    assert table["seen"].isna().tolist() == [False, True]


def test_a_file_above_the_limit_is_refused_unread(tmp_path, read, monkeypatch):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(formats.MOST_BYTES + 1)
    with pytest.raises(DataError, match="over 200 MB"):
        read_table(tmp_path / "big.csv")
    monkeypatch.setattr(formats, "MOST_BYTES", 10**6)
    for packed in zipped({"sheet.xml": " " * 2 * 10**6}), gzip.compress(b" " * 2 * 10**6):
        with pytest.raises(DataError, match="over 1 MB"):
            read(packed)


@given(st.lists(st.floats(allow_infinity=False), max_size=8), st.sampled_from([",.", ";,", ";.", "\t,", "\t."]))
def test_numbers_survive_saving(tmp_path_factory, numbers, marks):
    y = [0.5, *numbers, *[0.5] * 200, *numbers]  # at the top, and where pandas parses
    saved = pd.DataFrame({"id": range(len(y)), "y": y})
    path = tmp_path_factory.mktemp("saved") / "study.csv"
    saved.to_csv(path, sep=marks[0], decimal=marks[1], index=False)
    pd.testing.assert_frame_equal(read_table(path), saved, check_exact=True)


def test_a_european_file_gives_the_same_fit(read):
    def fit(data):
        return visits.fit(data, "log(pbb) ~ time", subject="id", time="time", end="end", lower=0, n_boot=20, seed=1)

    clean = datasets.load("pbb")
    saved = "Données\r\n" + clean.assign(id=clean["id"].map("{:04}".format)).to_csv(sep=";", decimal=",", index=False)
    np.testing.assert_array_equal(fit(read(saved.encode("cp1252"))).cov, fit(clean).cov)
