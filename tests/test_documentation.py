"""The examples in the README, the docs and the vignettes run, and the pages agree with the package."""

import re
from pathlib import Path

import jupytext
import matplotlib.pyplot as plt
import pytest

import vbglmm
from vbglmm.policy import DOUBTS, Limits

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
VIGNETTES = sorted(ROOT.glob("vignettes/*.py"))

pytestmark = pytest.mark.filterwarnings("error::vbglmm.ConvergenceWarning", "ignore:FigureCanvasAgg")


def examples(page):
    """A block marked `python` is run. One marked `py` needs something that a test lacks, such as a cluster."""
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs blocks of code in turn, in an empty folder, and returns what they print."""
    plt.switch_backend("agg")
    monkeypatch.chdir(tmp_path)

    def run_blocks(blocks, name):
        namespace = {"__name__": "__main__"}
        for block in blocks:
            exec(compile(block, name, "exec"), namespace)
        return capsys.readouterr().out

    yield run_blocks
    plt.close("all")


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_a_pages_examples_run(page, run):
    assert run(examples(page), page.name)


@pytest.mark.parametrize("script", VIGNETTES, ids=lambda script: script.stem)
def test_a_vignette_runs_and_its_page_is_up_to_date(script, run):
    assert run([script.read_text(encoding="utf-8")], script.name)
    page = script.with_suffix(".md").read_text(encoding="utf-8")
    assert all(cell.source.strip() in page for cell in jupytext.read(script).cells), "Run `make vignettes`."


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*PAGES, *sorted(ROOT.glob("vignettes/*.md"))], ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_manual_has_the_limits_of_the_doubts():
    page = (ROOT / "docs" / "method.md").read_text(encoding="utf-8")
    listed = re.findall(r"\| ([\d.]+) \| ([\d.]+|Never) \|$", page, re.MULTILINE)
    limits = [(each.slight, each.grave) for each in vars(DOUBTS).values() if isinstance(each, Limits)]
    assert sorted((float(slight), float(grave.replace("Never", "inf"))) for slight, grave in listed) == sorted(limits)


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = [name for name in dir(vbglmm.Fit) if not name.startswith("_")]
    for module in (vbglmm, vbglmm.datasets, vbglmm.hybrid, vbglmm.plots, vbglmm.priors):
        names += module.__all__
    assert [name for name in names if not re.search(rf"`(\w+\.)?{name}\b", page)] == []
