"""Runs the code in the README, the manual, the docstrings and the gallery."""

import doctest
import re
import runpy
from pathlib import Path

import matplotlib as mpl
import pytest

import skipalm

ROOT = Path(__file__).parents[1]
CODE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    p
    for p in [ROOT / "README.md", *ROOT.glob("doc/*.md")]
    if CODE.search(p.read_text())
]
pytestmark = pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
mpl.use("agg")


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda path: path.name)
def test_the_code_on_a_page_runs(page):
    names = {}
    exec("\n".join(CODE.findall(page.read_text())), names)
    assert len(names) > 1


@pytest.mark.parametrize(
    "item",
    [
        *filter(callable, map(vars(skipalm).get, skipalm.__all__)),
        skipalm.engine.minimize,
    ],
    ids=lambda item: item.__name__,
)
def test_docstring_examples(item):
    test = doctest.DocTestParser().get_doctest(item.__doc__, {}, item.__name__, None, 0)
    assert doctest.DocTestRunner().run(test).failed == 0


def test_the_quick_start(capsys):
    runpy.run_path(ROOT / "examples" / "quickstart.py")
    assert "SparseNMF: relative error 0.2" in capsys.readouterr().out


@pytest.mark.parametrize(
    "script", sorted(ROOT.glob("examples/gallery/*.py")), ids=lambda p: p.stem
)
def test_a_gallery_script_draws(script):
    from matplotlib import pyplot

    pyplot.close("all")
    runpy.run_path(script)
    assert pyplot.get_fignums()
