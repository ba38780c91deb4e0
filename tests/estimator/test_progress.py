"""Progress reports: verbose, and scikit-learn's callbacks."""

import re

import pytest
from helpers import each_estimator, table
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
