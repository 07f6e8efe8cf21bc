"""Tests that the documents run, and cover every public name and example."""

import doctest
import inspect
import re
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest

import examples
import swclqr
from docs import collapse
from tests.helpers import ROOT

DOCS = ROOT / "docs"
PAGES = [*ROOT.glob("*.md"), *DOCS.glob("*.md")]
PAGES_WITH_CODE = [page for page in PAGES if "```python" in page.read_text("utf-8")]


def test_all_markdown_has_at_most_14_000_words():
    words = {page.name: len(page.read_text("utf-8").split()) for page in PAGES}
    assert sum(words.values()) <= 14_000, words


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for name, anchor in re.findall(r"\]\((?!http)([\w./]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8").lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("page", ["method.md", "solver.md"])
def test_a_page_names_only_functions_that_exist(page):
    names = re.findall(r"`(_\w+)`", (DOCS / page).read_text("utf-8"))
    assert names and [name for name in names if not hasattr(swclqr, name)] == []


def test_the_page_names_every_example_and_its_pictures_exist():
    page = (DOCS / "examples.md").read_text("utf-8")
    assert all(f"`{name}`" in page for name in examples.EXAMPLES)
    pictures = re.findall(r"\]\((\w+\.png)\)", page)
    assert len(pictures) >= 3 and all((DOCS / name).exists() for name in pictures)


@pytest.mark.parametrize("page", PAGES_WITH_CODE, ids=lambda page: page.name)
def test_snippets_run_and_print_what_they_show(page, capsys, tmp_path, monkeypatch):
    """Run a page's Python blocks in order. A comment after print(...) is what it must print."""
    plt.switch_backend("agg")
    monkeypatch.chdir(tmp_path)
    code = "".join(re.findall(r"(?s)```python\n(.*?)```", page.read_text("utf-8")))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        exec(compile(code, page, "exec"), {})
    warned = [str(w.message) for w in caught if issubclass(w.category, RuntimeWarning)]
    assert len(warned) == code.count("# this gives a RuntimeWarning"), warned
    plt.close("all")
    shown = re.findall(r"(?m)^ *print\(.*\)  # (.*)$", code)
    assert shown and capsys.readouterr().out.splitlines() == shown


def test_the_picture_of_collapsing_phases_ends_where_solve_paper_does():
    problem = examples.two_gears().replace(cycles=4)
    costs, durations = collapse.iterates(problem)
    paper = swclqr.solve_paper(problem.A, problem.B, 1, 1, 10, problem.x0, 3, problem.modes, -1, 1)
    assert costs[-1] == pytest.approx(paper.fun, rel=1e-5)
    assert durations[0] == pytest.approx(3 / 8)
    assert np.flatnonzero(durations[-1] < 1e-6).tolist() == [2, 7]  # as the page says
    plt.switch_backend("agg")
    plt.close(collapse.draw())


def test_the_first_exercise_has_the_answer_that_it_gives():
    result = swclqr.solve_paper([[[0]]], [[[1]]], Q=1, R=1, E=0, x0=[1], tf=1, sequence=[0])
    assert (result.u.item(), result.fun) == pytest.approx((-3 / 8, 13 / 32), rel=1e-5)


def test_the_readme_s_figures_are_those_of_the_performance_page():
    readme, page = (
        " ".join(path.read_text("utf-8").split())
        for path in (ROOT / "README.md", DOCS / "performance.md")
    )

    def figures(pattern, text):
        found = re.search(pattern.replace("#", r"(\d+(?:\.\d+)?)"), text)
        assert found, pattern
        return [float(number) for number in found.groups()]

    def speed_up(name):
        return figures(rf"\| {name} (?:\|[^|]*){{4}}\| \**#", page)[0]

    solved, unsolved, false = figures(r"\| 30,000 to [\d,]+ \| # \| # \| #", page)
    assert figures("solved # of # random", readme) == [solved, solved + unsolved] and false == 0
    solved, unsolved, false = figures(r"\| linear \| [^|]* \| # \| # \| #", page)
    assert figures("# of # linear programmes", readme) == [solved, solved + unsolved] and false == 0
    count, _, _, close = figures(r"\| all # \| # \| # \| #", page)
    assert figures("On # of # seeded", readme) == [close, count]
    assert figures("Example 1 takes # ms", readme) == [round(*figures(r"\| paper_1 \| #", page))]
    assert figures("take over # times as long", readme)[0] <= speed_up("paper_1")
    in_a_loop = figures(r"DAQP \| Speed-up .*? \| # ms \| # ms", page)
    assert figures("# times as long as DAQP", readme) == [round(in_a_loop[0] / in_a_loop[1])]
    days = re.findall(r"\| (-?[\d.]+)% \|[^|]*\|[^|]*\| \**([\d.]+)\** \|", page)
    excess, quicker = np.array(days, float).T
    assert figures("sooner in # of #", readme) == [sum(quicker > 1), len(days)] and max(excess) < 0
    overall = figures("each of # problems, .*? speed-up is #. It loses on #", readme)
    assert overall == figures("Over the # problems .*? speed-up is #. .*? slower on #", page)
    losers = "paper_2", "paper_1_grown", "afti", "paper_3", "unreachable"
    losses = figures("by # and # times .*? by # to # on .*? by # in giving up", readme)
    assert losses == pytest.approx([1 / speed_up(name) for name in losers], rel=0.05, abs=0.5)
    assert figures("leaves out # problems", readme) == figures("swclqr alone solves #", page)
    compiling = figures("compiles for about # seconds", readme)
    assert compiling == pytest.approx(figures("The first run takes # s", page), abs=1)


def test_docstring_examples():
    result = doctest.testmod(swclqr, extraglobs={"swclqr": swclqr})
    assert result.attempted > 5 and not result.failed


def test_the_reference_covers_every_public_name():
    page = (DOCS / "reference.md").read_text("utf-8")
    solution = swclqr.solve(swclqr.Problem(0, x0=1, tf=1))
    names = {
        *swclqr.__all__,
        *swclqr.Check._fields,
        *dir(solution),
        *dir(solution.problem),
        *inspect.signature(swclqr.solve).parameters,
    }
    assert [
        name for name in names if name[0] != "_" and not re.search(rf"[`.]{name}\b", page)
    ] == []
