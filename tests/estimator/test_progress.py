"""Progress reports: verbose, and scikit-learn's callbacks."""

import re

import numpy as np
import pytest
from helpers import each_estimator, estimators, table
from sklearn.base import clone


@each_estimator
def test_verbose_shows_the_objective_and_the_time_left(model, capsys):
    clone(model).fit(table())
    assert not capsys.readouterr().out
    fitted = clone(model).set_params(verbose=1, tol=0).fit(table())
    lines = capsys.readouterr().out.splitlines()
    assert f"1/12, objective {fitted.history_.objective[0]:.6g}, " in lines[0]
    assert lines[0].endswith("s left")
    assert "done in" in lines[-1]


@each_estimator
def test_a_real_progress_bar_completes(model, capsys):
    callback = pytest.importorskip("sklearn.callback")
    clone(model).set_callbacks(callback.ProgressBar()).fit(table())
    assert re.search(rf"{type(model).__name__[:12]}.*100%", capsys.readouterr().out)


@each_estimator
def test_a_callback_can_stop_the_fit_and_is_torn_down(model):
    callback = pytest.importorskip("sklearn.callback")
    events = []

    class StopAtThree(callback.FitCallback):
        def setup(self, estimator, context):
            events.append("setup")

        def teardown(self, estimator, context):
            events.append("teardown")

        def on_fit_task_begin(self, estimator, context):
            pass

        def on_fit_task_end(self, estimator, context):
            return context.task_name == "iteration" and context.task_id == 2

    model = clone(model).set_callbacks(StopAtThree()).fit(table())
    assert model.n_iter_ == 3
    with pytest.raises(ValueError, match="infinity"):
        model.fit(table() + float("inf"))
    assert events == ["setup", "teardown"] * 2


@pytest.mark.parametrize("name", ["nmf", "kl", "full", "sliding"])
def test_a_scoring_monitor_scores_the_model_of_each_iteration(name):
    callback = pytest.importorskip("sklearn.callback")
    model, X = estimators(max_iter=4, tol=0)[name], table()
    monitor = callback.ScoringMonitor(scoring={"score": lambda m, X, y: m.score(X)})
    model.set_callbacks(monitor).fit(X, np.zeros(len(X)))  # It scores only given a y.
    rows = monitor.get_logs().data
    scores = [row["score"] for row in rows if row["task_name"] == "iteration"]
    assert len(scores) == 4
    assert scores[0] < scores[-1] == pytest.approx(model.score(X), rel=0.05)


def test_a_stop_ends_all_the_starts():
    pytest.importorskip("sklearn.callback")
    seen = []

    class Stop:
        def setup(self, estimator, context):
            pass

        teardown = on_fit_task_begin = setup

        def on_fit_task_end(self, estimator, context):
            seen.append(context.task_name)
            return len(seen) == 3

    model = estimators(tol=0)["nmf"].set_params(n_init=3).set_callbacks(Stop())
    assert model.fit(table()).n_iter_ == seen.count("iteration") == 3
