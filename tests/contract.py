"""What every `fit` promises about the frame that it is given. Each paper's test_contract.py subclasses these."""

import pickle
import re
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nonignorable import AssumptionWarning, DataError, table

seeds = st.integers(0, 2**32 - 1)
few = settings(max_examples=4)


class FitContract:
    """A subclass gives a small clean data set and a quick, seeded call, with its uncertainty."""

    subject = "id"  # whole numbers
    time = "time"
    outcome = "y"
    binary = None  # a used column of 0 and 1, constant within subjects
    one_row_per_time = True

    def data(self):
        raise NotImplementedError

    def fit(self, data, **options):
        """Options override the call's own: at least `na`, `subject` and `time`."""
        raise NotImplementedError

    def numbers(self, result):
        """Every number that a user would report."""
        return result.tidy()[["estimate", "se"]].to_numpy()

    def assert_same(self, changed, **options):
        cls = type(self)
        if "_reference" not in vars(cls):
            cls._reference = self.numbers(self.fit(self.data()))
        assert np.isfinite(cls._reference).any()
        np.testing.assert_allclose(self.numbers(self.fit(changed, **options)), cls._reference, rtol=1e-7, atol=1e-9)

    def test_the_frame_is_left_unchanged(self):
        data = self.data().sample(frac=1, random_state=0)
        before = data.copy(deep=True)
        self.fit(data)
        pd.testing.assert_frame_equal(data, before)

    @few
    @given(seeds)
    def test_row_order_and_a_duplicated_index_do_not_matter(self, seed):
        data = self.data().sample(frac=1, random_state=seed)
        self.assert_same(data.set_axis(np.arange(len(data)) % 7))

    @few
    @given(seeds)
    def test_labels_of_subjects_do_not_matter(self, seed):
        data = self.data()
        codes = pd.factorize(data[self.subject])[0]
        self.assert_same(data.assign(**{self.subject: 17 * np.random.default_rng(seed).permutation(len(data))[codes]}))

    @pytest.mark.parametrize("dtype", [object, "string", "category"])
    def test_text_ids_in_the_last_column(self, dtype):
        data = self.data()
        ids = data.pop(self.subject).map("né {}".format).astype(dtype)
        if dtype == "category":
            ids = ids.cat.add_categories("unused")
        self.assert_same(data.assign(**{self.subject: ids}))

    def test_nullable_dtypes(self):
        self.assert_same(self.data().convert_dtypes())

    @pytest.mark.parametrize("dtype", [bool, "boolean"])
    def test_boolean_dtypes(self, dtype):
        self.assert_same(self.data().astype({self.binary: dtype}))

    def test_unused_columns_do_not_matter(self):
        self.assert_same(self.data().assign(empty=np.nan, remark="none", when=pd.Timestamp("2020-01-01")))

    def test_column_names_are_not_code(self):
        name = "<b>n° du patient</b> $x^$"
        self.assert_same(self.data().rename(columns={self.subject: name}), subject=name)

    def test_a_missing_value_is_named(self):
        data = self.data().astype({self.time: float})
        data.loc[data.index[-1], self.time] = np.nan
        with pytest.raises(DataError, match=rf"'{self.time}' is missing for subject {data[self.subject].iloc[-1]}\b"):
            self.fit(data)

    def test_dropped_rows_leave_every_array_and_are_counted(self):
        data = self.data()
        holes = data.iloc[:3].assign(**{self.time: np.nan})
        with_holes = pd.concat([holes[:2], data, holes[2:]])
        self.assert_same(with_holes, na="drop")
        result = self.fit(with_holes, na="drop")
        assert result.n_dropped == 3
        assert "3 dropped" in str(result.summary())

    def test_an_unknown_column_gets_the_nearest_name(self):
        with pytest.raises(DataError, match=f"Did you mean '{self.time}'"):
            self.fit(self.data(), time=self.time.upper())

    def test_text_in_a_number_column_is_named(self):
        data = self.data().astype({self.time: object})
        data.loc[data.index[0], self.time] = "n/k"
        with pytest.raises(DataError, match=f"'{self.time}'.*'n/k'"):
            self.fit(data)

    @pytest.mark.parametrize("as_text", [False, True])
    def test_dates_get_a_recipe(self, as_text):
        data = self.data()
        dates = pd.Timestamp("2001-01-01") + pd.to_timedelta((30 * data[self.time]).round(), unit="D")
        with pytest.raises(DataError, match="Timedelta"):
            self.fit(data.assign(**{self.time: dates.dt.strftime("%d/%m/%Y") if as_text else dates}))

    def test_an_infinite_value_is_named(self):
        data = self.data().astype({self.time: float})
        data.loc[data.index[0], self.time] = np.inf
        with pytest.raises(DataError, match=f"'{self.time}' is infinite"):
            self.fit(data)

    def test_no_rows(self):
        with pytest.raises(DataError, match="no rows"):
            self.fit(self.data().iloc[:0])

    def test_two_visits_at_one_time(self):
        data = self.data()
        doubled = pd.concat([data, data.iloc[:1]])
        if self.one_row_per_time:
            with pytest.raises(DataError, match=rf"duplicate visit for subject {data[self.subject].iloc[0]}\b"):
                self.fit(doubled)
        else:
            assert self.fit(doubled).n_rows == len(data) + 1

    def test_the_result_pickles_prints_and_plots(self):
        data = self.data()
        original = self.fit(data)
        result = pickle.loads(pickle.dumps(original))
        np.testing.assert_array_equal(self.numbers(result), self.numbers(original))
        assert result.converged
        assert result.n_subjects == data[self.subject].nunique()
        assert "Converged" in str(result.summary())
        assert "<table" in result.summary()._repr_html_()
        ax = plt.subplots()[1]
        assert result.plot(ax) is ax
        assert ax.has_data()
        ax.figure.canvas.draw()

    def test_the_checklist_and_the_standard_analysis(self):
        result = self.fit(self.data())
        checks = result.check()
        assert list(checks) == ["check", "value", "passed", "advice", "remedy", "moves"]
        assert len(checks) > 1 and checks["check"].is_unique and checks["passed"].dtype == bool
        assert checks["advice"].str.endswith(".").all()
        naive = result.uncorrected()
        assert type(naive) is type(result) and naive.n_rows == result.n_rows
        assert list(table({"Corrected": result, "Naive": naive})) == ["Corrected", "Naive"]

    def test_update_repeats_the_call_on_the_data_as_they_were(self):
        data = self.data().assign(halved=lambda frame: frame[self.time] / 2)
        result = pickle.loads(pickle.dumps(self.fit(data)))
        direct = self.fit(data, time="halved")
        data.loc[:, self.time] = 0
        np.testing.assert_array_equal(self.numbers(result.update()), self.numbers(result))
        np.testing.assert_array_equal(self.numbers(result.update(time="halved")), self.numbers(direct))
        with pytest.raises(TypeError, match=r"no argument 'tme'. Did you mean 'time'"):
            result.update(tme="halved")

    def test_the_standard_analysis_updates_to_itself(self):
        naive = self.fit(self.data(), check=False).uncorrected()
        np.testing.assert_allclose(self.numbers(naive.update()), self.numbers(naive), rtol=1e-4, atol=1e-6)

    def test_skipping_the_checks_changes_nothing_else(self):
        with warnings.catch_warnings(record=True, action="always") as caught:
            skipped = self.fit(self.data(), check=False)
        assert not any(each.category is AssumptionWarning for each in caught)
        assert "skipped" in skipped.summary().facts["Checks"]
        checked = self.fit(self.data())
        np.testing.assert_array_equal(self.numbers(skipped), self.numbers(checked))
        pd.testing.assert_frame_equal(skipped.check(), checked.check())
        with pytest.raises(ValueError, match="check must be True or False"):
            self.fit(self.data(), check="no")

    def test_the_summary_agrees_with_the_checklist(self):
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = self.fit(self.data())
        assert sum(each.category is AssumptionWarning for each in caught) <= 1
        summary, checks = result.summary(), result.check()
        failed = checks[~checks["passed"]]
        counts = [len(failed), len(checks)] if len(failed) else [len(checks)]
        assert [int(count) for count in re.findall(r"\d+", summary.facts["Checks"])] == counts
        assert all(advice in " ".join(summary.notes) for advice in failed["advice"])

    def test_a_covariate_on_the_first_row_only_is_to_be_copied_down(self):
        data = self.data().astype({self.binary: float})
        data.loc[data.duplicated(self.subject), self.binary] = np.nan
        with pytest.raises(DataError, match="just one row") as refusal:
            self.fit(data, na="drop")
        exec(str(refusal.value).partition("other rows: ")[2], {"data": data})
        expected = self.data().assign(**{self.binary: data[self.binary]})
        np.testing.assert_array_equal(self.numbers(self.fit(data)), self.numbers(self.fit(expected)))


class RegressionContract(FitContract):
    """For a fit with coefficients. `fit` must also take the option `formula`."""

    formula = None  # uses `binary`

    def predicted(self, result, new):
        """What `predictions` gives by default."""
        return result.predict(new).to_numpy().ravel()

    def test_the_table_and_covariance_agree(self):
        result = self.fit(self.data())
        tidy = result.tidy()
        assert list(tidy)[:7] == ["part", "quantile", "term", "estimate", "se", "lower", "upper"]
        assert list(tidy)[-1] == "p"
        assert "outcome" in set(tidy["part"])
        assert list(result.cov.index.get_level_values("term")) == list(tidy["term"])
        np.testing.assert_allclose(np.sqrt(np.diag(result.cov)), tidy["se"])
        assert (result.tidy(level=0.5)["lower"] > tidy["lower"])[tidy["se"] > 0].all()

    def test_every_route_to_a_contrast_gives_one_answer(self):
        data = self.data()
        result, numbers = self.fit(data), ["estimate", "se", "lower", "upper", "p"]
        own = result.tidy().query("part == 'outcome' and term == @self.binary")
        np.testing.assert_allclose(result.hypotheses(f"{self.binary} = 0")[numbers], own[numbers], atol=1e-12)
        tested = result.test_terms().query("term == @self.binary")
        np.testing.assert_allclose(tested["statistic"], (own["estimate"] / own["se"]) ** 2)

        new, reference = data.iloc[:7], data.iloc[-7:]
        first, second = result.predictions(new), result.predictions(reference)
        assert list(first) == ["row", "quantile", *numbers[:4]]
        np.testing.assert_allclose(first["estimate"], self.predicted(result, new))
        found = result.comparisons(new, reference)
        assert list(found) == ["row", "quantile", *numbers]
        np.testing.assert_allclose(found["estimate"], first["estimate"] - second["estimate"], atol=1e-9)

    def test_curves_are_labelled(self):
        ax = self.fit(self.data()).plot_curves()
        assert ax.get_xlabel() == self.time and ax.get_ylabel()
        assert len(ax.get_legend().get_texts()) == len(ax.lines) == len(ax.collections) > 0

    def test_a_label_is_shown_however_it_is_spelt(self):
        result = self.fit(self.data())
        for draw in (result.plot, result.plot_curves):
            ax = draw(label="_mine $1^$")
            ax.figure.canvas.draw()
            assert any("_mine" in text.get_text() for text in ax.get_legend().get_texts())

    def test_predictions_follow_the_rows_given(self):
        data = self.data()
        result = pickle.loads(pickle.dumps(self.fit(data)))
        order = np.random.default_rng(0).permutation(len(data))[:40]
        new = data.iloc[order].set_axis(np.arange(len(order)) % 3)
        predicted = result.predict(new)
        assert predicted.index.equals(new.index)
        assert np.ptp(predicted.to_numpy()) > 0
        np.testing.assert_allclose(predicted.to_numpy(), result.predict(data).to_numpy()[order])

    def test_collinear_terms_are_named(self):
        data = self.data()
        with pytest.raises(DataError, match=f"'twin' is collinear with .*'{self.binary}'"):
            self.fit(data.assign(twin=2 * data[self.binary]), formula=f"{self.formula} + twin")

    def test_a_name_with_spaces_and_markup_stays_text(self):
        name = "<i>âge $x$ in µm²</i>"
        data, formula = self.data().rename(columns={self.binary: name}), self.formula.replace(self.binary, f"`{name}`")
        data[self.binary] = data[name]
        result = self.fit(data, formula=formula)
        assert name in set(result.tidy()["term"])
        assert "<i>" not in result.summary()._repr_html_()

    def test_text_categories_equal_their_indicator(self):
        data = self.data()
        group = pd.Categorical(np.where(data[self.binary] == 1, "b", "a"), categories=["a", "unused", "b"])
        self.assert_same(data.assign(group=group), formula=self.formula.replace(self.binary, "group"))
