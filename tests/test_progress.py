import logging
import sys
import time

import numpy as np
import pytest
from tqdm import tqdm

from nonignorable import _progress, dropout, joint
from nonignorable.dropout.fitting.samplers import TransportChain
from nonignorable.dropout.paper import trials
from nonignorable.joint.paper import ordinary


@pytest.mark.parametrize(
    ("in_notebook", "level", "shown"), [(True, logging.INFO, True), (False, logging.INFO, False), (True, 40, False)]
)
def test_a_bar_shows_where_it_is_watched_and_the_log_says_what_runs(
    in_notebook, level, shown, monkeypatch, capsys, caplog
):
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 0)
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    if not in_notebook:
        monkeypatch.delitem(sys.modules, "ipykernel")
    caplog.set_level(level, "nonignorable")
    found = _progress.in_threads(lambda k: time.sleep(k / 50) or k, [2, 0, 1], n_jobs=2, what="folding", unit="fold")
    assert found == [2, 0, 1]
    assert ("folding" in capsys.readouterr().err) == shown
    assert ("folding: 3 folds" in caplog.text) == (level == logging.INFO)


@pytest.mark.parametrize("method", ["direct", "em"])
def test_a_joint_fit_moves_its_bar(method, monkeypatch):
    steps = []
    monkeypatch.setattr(tqdm, "update", lambda _bar, n=1: steps.append(n))
    columns = {"subject": "id", "time": "t", "duration": "end", "event": "died"}
    result = joint.fit(ordinary.trial(np.random.default_rng(1), 60), "y ~ t", method=method, **columns)
    assert len(steps) > len(result.tidy()) + 1  # the information alone takes that many


@pytest.mark.filterwarnings("ignore")
def test_an_interrupt_in_one_chain_s_warm_up_ends_the_others(monkeypatch):
    tuned = []
    tune = TransportChain.tune

    def slowly(chain, rounds):
        tuned.append(chain)
        if len(tuned) == 3:
            raise KeyboardInterrupt
        time.sleep(0.2)
        tune(chain, rounds)

    data = trials.two_arms(np.random.default_rng(1))
    options = {"subject": "id", "time": "time", "chains": 2}
    monkeypatch.setattr(TransportChain, "tune", slowly)
    with pytest.raises(KeyboardInterrupt):
        dropout.fit(data, "y ~ time", n_jobs=2, **options)
    time.sleep(1.5)
    assert len(tuned) < 7  # a whole warm-up tunes six times, and the interrupted one at least once
