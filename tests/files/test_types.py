"""One column of each type that each format can hold. ``saved/more.R`` wrote the files that Python cannot."""

import datetime
import decimal
import struct
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nonignorable import DataError, read_table
from nonignorable._data.floats import as_floats, before_truncation
from tests.inference.toy import DATA, least_squares

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SAVED = Path(__file__).parent / "saved"
NOON = pd.Timestamp("2020-03-01 12:00")
LONG = pd.Timedelta(hours=50.5)


def first_row(path):
    return {name: column.iloc[0] for name, column in read_table(path).items()}


@pytest.mark.parametrize("suffix", ["sav", "xpt", "sas7bdat", "dta", "rds"])
def test_far_dates_and_long_or_negative_times(suffix):
    table = read_table(SAVED / f"times.{suffix}")
    assert table["day"].astype(str).tolist()[:2] == ["2020-01-01", "9999-12-31"]
    assert table["moment"].dt.strftime("%Y %H:%M:%S").tolist()[:2] == ["2020 09:30:15", "9999 12:00:00"]
    assert table.iloc[2].isna().all()
    if suffix != "dta":
        unit = 3600 if suffix == "rds" else pd.Timedelta(hours=1)
        np.testing.assert_array_equal(table["elapsed"] / unit, [50.5, -2, np.nan])


def test_stata_s_types(tmp_path):
    path = tmp_path / "data.dta"
    numbers = {"int8": 3, "int16": 300, "int32": 70_000, "float32": 0.1, "float64": 0.1 + 0.2}
    data = pd.DataFrame({name: np.array([value], dtype=name) for name, value in numbers.items()})
    data = data.assign(text="é", essay="x" * 3000, day=NOON, moment=NOON, shown=NOON, month=NOON)
    data["lap"] = pd.Timestamp("1960-01-01") + LONG
    formats = {"day": "td", "moment": "tc", "shown": "tc", "month": "tm", "lap": "tc"}
    data.to_stata(path, convert_dates=formats, version=118, write_index=False)
    moment, shown, lap, rest = path.read_bytes().split(b"%tc" + bytes(20))
    displays = [text.ljust(23, b"\0") for text in (b"%tc", b"%tcDDmonCCYY_HH:MM", b"%tcHH:MM")]
    path.write_bytes(moment + displays[0] + shown + displays[1] + lap + displays[2] + rest)
    expected = {"text": "é", "essay": "x" * 3000, "day": NOON.normalize(), "moment": NOON, "shown": NOON}
    assert first_row(path) == {**numbers, **expected, "month": 12 * 60 + 2, "lap": LONG}


SPSS_NOON = (NOON.to_pydatetime() - datetime.datetime(1582, 10, 14)).total_seconds()
SAS_NOON = (NOON - pd.Timestamp("1960-01-01")).total_seconds()


@pytest.mark.parametrize(
    ("write", "formats", "stored", "expected"),
    [
        (pyreadstat.write_sav, "F8.2 COMMA8.2 DOT8.2 DOLLAR8.2 PCT8.2 E10.3 N8 MTIME8", 12.5, 12.5),
        (pyreadstat.write_sav, "DATE11 ADATE10 EDATE10 JDATE7 SDATE10", SPSS_NOON - 43_200, NOON.normalize()),
        (pyreadstat.write_sav, "DATETIME20 YMDHMS19", SPSS_NOON, NOON),
        (pyreadstat.write_sav, "TIME8 TIME11.2 DTIME12", LONG.total_seconds(), LONG),
        (pyreadstat.write_xport, "BEST12 8.2 COMMA8.2 PERCENT8.1 MMSS8", 12.5, 12.5),
        (pyreadstat.write_xport, "DATE9 YYMMDD10 MMDDYY10 E8601DA10", SAS_NOON // 86_400, NOON.normalize()),
        (pyreadstat.write_xport, "DATETIME20 E8601DT19", SAS_NOON, NOON),
        (pyreadstat.write_xport, "TIME8 TIME12.2 HHMM5", -LONG.total_seconds(), -LONG),
        (pyreadstat.write_xport, "TOD8 TIMEAMPM11 E8601TM8", 43_200, datetime.time(12)),
    ],
)
def test_the_display_formats_of_spss_and_sas(write, formats, stored, expected, tmp_path):
    displays = {f"V{k}": display for k, display in enumerate(formats.split())}
    write(pd.DataFrame(float(stored), [0], list(displays)), tmp_path / "data", variable_format=displays)
    assert first_row(tmp_path / "data") == dict.fromkeys(displays, expected)


def test_a_date_that_spss_declares_missing_and_one_that_is_no_date(tmp_path):
    options = {"variable_format": {"day": "DATE11"}, "missing_ranges": {"day": [86_400.0]}}
    pyreadstat.write_sav(pd.DataFrame({"day": [SPSS_NOON, 86_400]}), tmp_path / "data", **options)
    assert read_table(tmp_path / "data")["day"].isna().tolist() == [False, True]
    pyreadstat.write_sav(pd.DataFrame({"day": [1e13]}), tmp_path / "data", **options)
    with pytest.raises(DataError, match="no date between"):
        read_table(tmp_path / "data")


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_of_two_data_sets(version, tmp_path):
    path = tmp_path / "data.xpt"
    pyreadstat.write_xport(pd.DataFrame({"Y": [1.0, 2]}), path, file_format_version=version)
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])  # the library's header takes three records
    with pytest.raises(DataError, match=r"holds 2 data sets.*PROC COPY"):
        read_table(path)


def test_a_short_number_in_a_transport_file(tmp_path):
    path = tmp_path / "data.xpt"
    doses = [0.1, -0.3, 37.25, 1234.5] * 5  # twenty of 4 bytes fill a record
    pyreadstat.write_xport(pd.DataFrame({"DOSE": doses}), path, file_format_version=5)
    header = path.read_bytes()[:-160]
    rows = path.read_bytes()[-160:]
    header = header.replace(struct.pack(">4h", 1, 0, 8, 1) + b"DOSE", struct.pack(">4h", 1, 0, 4, 1) + b"DOSE")
    path.write_bytes(header + b"".join(rows[at : at + 4] for at in range(0, 160, 8)))
    assert pyreadstat.read_xport(path)[0]["DOSE"][0] < 0.1
    assert read_table(path)["DOSE"].tolist() == doses


@given(st.integers(-99_999, 99_999), st.integers(0, 6), st.integers(4, 7))
def test_a_decimal_of_five_digits_survives_any_short_storage(digits, places, n_bytes):
    typed = float(f"{digits}e-{places}")
    (cut,) = struct.unpack(">d", struct.pack(">d", typed)[:n_bytes].ljust(8, b"\0"))
    assert before_truncation(np.array([cut, np.nan]), n_bytes, is_ibm=False)[0] == typed
    assert as_floats(pd.Series([typed], dtype="float32"))[0] == typed


@pytest.mark.parametrize("holder", ["dta", "parquet", "float32", "Float32", "polars"])
def test_a_comparison_with_a_single_precision_number_is_as_in_a_csv_file(holder, tmp_path):
    typed = DATA[["id", "time", "y"]].assign(dose=np.array([0, 0.1, 0.3])[DATA["id"] % 3])
    data = typed.astype({"dose": "Float32" if holder == "Float32" else "float32"})
    if holder in ("dta", "parquet"):
        (data.to_stata if holder == "dta" else data.to_parquet)(tmp_path / "data")
        data = read_table(tmp_path / "data")
    data = pl.from_pandas(data) if holder == "polars" else data
    for formula in ("y ~ I(dose > 0.1)", "y ~ I(dose == 0.1)", "y ~ factor(dose)"):
        pd.testing.assert_frame_equal(least_squares(formula, data).tidy(), least_squares(formula, typed).tidy())


def test_parquet_s_types(tmp_path):
    far = datetime.date(9999, 12, 31)
    columns = {
        "small": (pa.uint8(), 200, 200),
        "half": (pa.float16(), np.float16(0.1), 0.1),
        "single": (pa.float32(), 0.1, 0.1),
        "exact": (pa.decimal128(5, 2), decimal.Decimal("0.10"), 0.1),
        "flag": (pa.bool_(), True, True),
        "raw": (pa.binary(), b"a", "a"),
        "level": (pa.dictionary(pa.int8(), pa.string()), "a", "a"),
        "day": (pa.date32(), far, pd.Timestamp(far)),
        "moment": (pa.timestamp("ms"), datetime.datetime(9999, 12, 31), pd.Timestamp(far)),
        "lap": (pa.duration("s"), -LONG.to_pytimedelta(), -LONG),
        "clock": (pa.time32("s"), datetime.time(12), datetime.time(12)),
    }
    table = pa.table({name: pa.array([value], kind) for name, (kind, value, _) in columns.items()})
    pyarrow.parquet.write_table(table, tmp_path / "data")
    assert first_row(tmp_path / "data") == {name: expected for name, (*_, expected) in columns.items()}


def test_r_s_labelled_text_and_other_vectors():
    table = read_table(SAVED / "rest.rds")
    expected = ["male", "north", 0.1, 1j, pd.Timestamp("1970-01-01"), "1", 1.5]
    assert table.drop(columns="empty").iloc[0].tolist() == expected
    assert table.columns[table.iloc[1].isna()].tolist() == ["site", "dose", "never", "empty"]
    assert read_table(SAVED / "rest.rds", value_labels=False)["sex"].tolist()[:2] == ["m", "f"]


def test_r_s_na_is_an_ordinary_nan():
    signalling = np.array([0x7FF00000000007A2], dtype=np.uint64).view(float)
    with np.errstate(invalid="raise"):
        assert np.isnan(read_table(SAVED / "rest.rds")["dose"].to_numpy() - 1).sum() == 2
        assert np.isnan(as_floats(pd.Series(signalling)) - 1).all()


@pytest.mark.parametrize("name", ["workspace.RData", "model-frame.rds"])
def test_a_frame_among_functions_and_models(name):
    assert read_table(SAVED / name).to_dict("list") == {"id": [1, 1, 2, 2], "y": [1.5, 2, 3, 4]}


@pytest.mark.parametrize(
    ("name", "remedy"), [("glm.RData", "saveRDS"), ("raw.rds", "saveRDS"), ("posixlt.rds", "'at'.*as.POSIXct")]
)
def test_a_sound_file_is_never_called_damaged(name, remedy):
    with pytest.raises(DataError, match=remedy) as refusal:
        read_table(SAVED / name)
    assert "damaged" not in str(refusal.value)


def workbook(path, rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path)
    return path


def test_a_workbook_s_types(tmp_path):
    cells = {"whole": 3, "real": 0.1, "flag": True, "text": "a", "day": datetime.date(9999, 12, 31), "lap": -LONG}
    found = first_row(workbook(tmp_path / "data.xlsx", [list(cells), list(cells.values())]))
    assert {**found, "day": pd.Timestamp(found["day"]).date(), "lap": pd.to_timedelta(found["lap"])} == cells


def test_merged_cells_under_a_merged_title(tmp_path):
    rows = [["My trial"], [], ["id", "arm", "left", "right"], [1, "drug", 1.5, 2.5], [None, None, 3.5], [2, None, 4, 5]]
    table = read_table(workbook(tmp_path / "data.xlsx", rows, ["A1:D2", "A4:A5", "B4:B6", "C5:D5"]))
    expected = {"id": [1, 1, 2], "arm": ["drug"] * 3, "left": [1.5, 3.5, 4], "right": [2.5, 3.5, 5]}
    assert table.to_dict("list") == expected


@pytest.mark.parametrize("as_text", [False, True])
def test_durations_get_a_recipe_that_works(as_text):
    elapsed = pd.to_timedelta(DATA["time"] - 1, unit="D")
    data = DATA.assign(time=elapsed.map(lambda lap: str(lap.to_pytimedelta())) if as_text else elapsed)
    with pytest.raises(DataError, match="holds durations") as refusal:
        least_squares("y ~ time", data)
    exec(str(refusal.value).splitlines()[-1].strip(), {"data": data, "pd": pd})
    np.testing.assert_allclose(data["time"], DATA["time"] - 1, atol=1e-9)


def test_ids_that_merged_cells_left_blank_in_a_csv_file_are_filled_down():
    data = DATA.assign(id=DATA["id"].mask(DATA["id"].duplicated()))
    with pytest.raises(DataError, match="merged cells") as refusal:
        least_squares("y ~ time", data)
    exec(str(refusal.value).partition("use ")[2].partition(". Or")[0], {"data": data})
    assert data["id"].tolist() == DATA["id"].tolist()
