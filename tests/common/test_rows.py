"""Labels, times and polars frames, as `check_rows` takes them."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nonignorable import DataError
from nonignorable._data.columns import as_frame
from nonignorable._data.rows import check_rows
from nonignorable._data.times import same_times
from tests.common.test_formulas import evaluate


def subjects(ids, dtype=object, **options):
    data = pd.DataFrame({"id": pd.Series(ids, dtype=object).astype(dtype), "t": range(len(ids))})
    return check_rows(data, subject="id", time="t", **options)


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize(
    "spellings",
    [
        [7, "7", 7.0, "7.0", " 7", b"7", Decimal(7)],
        ["7", "7.0", "7 "],
        ["A7", "A7  ", "\ufeffA7", b"A7 ", "A7\r"],
        ["Cr\xe9teil", "Cre\u0301teil"],
        ["Le Mans", "Le\xa0Mans"],
        [2**60 + 1, str(2**60 + 1)],
    ],
)
def test_one_label_in_many_spellings_is_one_subject(spellings, dtype):
    assert subjects([*spellings, "other"], dtype).n_subjects == 2


@pytest.mark.parametrize("ids", [["007", "7", "07"], ["1.1", "1.10"], ["a", "A"], ["None", "na"], [2**60, 2**60 + 1]])
def test_different_labels_stay_different(ids):
    assert sorted(subjects(ids).ids) == sorted(ids)


@pytest.mark.parametrize(("ids", "dtype"), [([7, "007"], object), ([2**60, 1], float), ([2**25, 1], "float32")])
def test_ids_in_doubt_are_refused_and_the_remedy_works(ids, dtype):
    with pytest.raises(DataError, match=r"Column 'id'.*astype\(str\)"):
        subjects(ids, dtype)
    assert subjects(pd.Series(ids, dtype=dtype).astype(str)).n_subjects == 2


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize("blank", ["", "  ", "NA", ".", "nan", "<NA>", b"", None])
def test_a_missing_label_is_missing(blank, dtype):
    with pytest.raises(DataError, match="'id' is missing"):
        subjects(["a", "b", blank], dtype)
    assert subjects(["a", "b", blank], dtype, na="drop").n_dropped == 1
    with pytest.raises(DataError, match="'g' is missing"):
        evaluate("g", pd.DataFrame({"g": pd.Series(["a", "b", blank]).astype(dtype)}))


@pytest.mark.parametrize(
    ("stacked", "clean"),
    [
        ([1, 2.5, "1", "2.5"], [1, 2.5, 1, 2.5]),
        ([True, False, "TRUE", "false"], [True, False, True, False]),
        (["b", "a", b"b", "a "], ["b", "a", "b", "a"]),
        ([1.0, "x", "1", "x"], ["1", "x", "1", "x"]),
        (pd.Categorical(["b", "a", "b ", "a"], ["b", "a", "b "]), pd.Categorical(list("baba"), ["b", "a"])),
    ],
)
def test_a_stacked_covariate_is_the_clean_one(stacked, clean):
    (_, found, terms), (_, expected, clean_terms) = (evaluate("g", pd.DataFrame({"g": g})) for g in (stacked, clean))
    assert terms.names == clean_terms.names
    np.testing.assert_array_equal(found, expected)
    new = clean_terms.matrix(pd.DataFrame({"g": stacked}))
    np.testing.assert_array_equal(new, clean_terms.matrix(pd.DataFrame({"g": clean})))


def test_sas_s_missing_codes_among_numbers():
    data = pd.DataFrame({"y": [1.5, ".", ".a", "NA", "2"]})
    assert sorted(check_rows(data, subject=None, time=None, outcome="y", na="drop").values("y")) == [1.5, 2]


def test_new_rows_may_store_a_level_in_another_way():
    terms = evaluate("g", pd.DataFrame({"g": ["1", "2", "3"]}))[2]
    np.testing.assert_array_equal(terms.matrix(pd.DataFrame({"g": [3.0, 1]})), [[1, 0, 1], [1, 0, 0]])


def test_polars_keeps_the_order_of_levels_and_long_ids():
    frame = pl.DataFrame({"id": [2**60, 2**60 + 1, None], "g": ["b", "a", None], "flag": [True, None, False]})
    data = as_frame(frame.with_columns(e=pl.col("g").cast(pl.Enum(["b", "a"])), c=pl.col("g").cast(pl.Categorical)))
    assert data["id"][:2].tolist() == [2**60, 2**60 + 1] and list(data["e"].cat.categories) == ["b", "a"]
    assert data.isna().sum().tolist() == [1] * 5


@pytest.mark.parametrize("origin", [0, 2000, 1.7e9])
def test_times_that_differ_by_rounding_are_the_same(origin):
    k = np.arange(1, 40)
    ways = [origin + k / 12, origin + k * (1 / 12), origin + (50 + k / 12) - 50, np.nextafter(origin + k / 12, 0)]
    merged = same_times(*ways)
    assert all((way == merged[0]).all() for way in merged) and len(np.unique(merged)) == len(k)


def test_times_from_a_file_of_15_digits_or_single_precision_are_the_same():
    t = np.arange(40) / 10
    assert len(np.unique(same_times(t, t.astype(np.float32)))) == 40
    assert len(np.unique(same_times(t / 3, [float(f"{value:.15g}") for value in t / 3]))) == 40


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 99), st.sampled_from([0, -50, 2000, 1e6]), st.sampled_from([1e-9, 1, 1e9]), st.booleans())
def test_distinct_times_are_left_alone(seed, origin, unit, has_outlier):
    t = unit * (origin + np.append(np.random.default_rng(seed).exponential(5, 300), [1e15] * has_outlier))
    np.testing.assert_array_equal(same_times(t, [np.inf, np.nan])[0], t)


def test_two_visits_that_differ_by_rounding_are_a_duplicate():
    with pytest.raises(DataError, match="duplicate visit"):
        check_rows(pd.DataFrame({"id": 1, "t": [0, 0.3, 0.1 + 0.2]}), subject="id", time="t")


@pytest.mark.parametrize("n_times", [5, 10**9], ids=["tied times", "distinct times"])
def test_rows_come_in_one_order_whatever_their_order_and_ids(n_times):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": rng.integers(30, size=200), "t": rng.integers(n_times, size=200), "y": rng.random(200)})
    disguised = data.sample(frac=1, random_state=1).assign(id=lambda frame: 100 - frame["id"])
    rows = check_rows(data, subject="id", time="t", outcome="y", repeated_times=True)
    again = check_rows(disguised, subject="id", time="t", outcome="y", repeated_times=True)

    pd.testing.assert_frame_equal(rows.frame, again.frame)
    np.testing.assert_array_equal(rows.ids[rows.subject], data["id"].to_numpy()[rows.position])
    assert rows.frame["t"].groupby(rows.subject).is_monotonic_increasing.all()
