"""Tests that the documents run, and cover every public name and example."""

import doctest
import inspect
import re

import matplotlib
import pytest

import examples
import swclqr
from tests.helpers import ROOT

DOCS = ROOT / "docs"
PAGES = [*ROOT.glob("*.md"), *DOCS.glob("*.md")]


def test_all_markdown_has_at_most_10_000_words():
    words = {page.name: len(page.read_text("utf-8").split()) for page in PAGES}
    assert sum(words.values()) <= 10_000, words


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for name, anchor in re.findall(r"\]\((?!http)([\w./]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8").lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_method_names_only_functions_that_exist():
    names = re.findall(r"`(_\w+)`", (DOCS / "method.md").read_text("utf-8"))
    assert names and [name for name in names if not hasattr(swclqr, name)] == []


def test_the_page_names_every_example_and_its_pictures_exist():
    page = (DOCS / "examples.md").read_text("utf-8")
    assert all(f"`{name}`" in page for name in examples.EXAMPLES)
    pictures = re.findall(r"\]\((\w+\.png)\)", page)
    assert len(pictures) >= 3 and all((DOCS / name).exists() for name in pictures)


@pytest.mark.parametrize("page", ["README.md", "docs/method.md", "docs/reference.md"])
def test_snippets_run_and_print_what_they_show(page, capsys, tmp_path, monkeypatch):
    """Run a page's Python blocks in order. A comment after print(...) is what it must print."""
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    code = "".join(re.findall(r"(?s)```python\n(.*?)```", (ROOT / page).read_text("utf-8")))
    exec(compile(code, page, "exec"), {})
    shown = re.findall(r"(?m)^ *print\(.*\)  # (.*)$", code)
    assert shown and capsys.readouterr().out.splitlines() == shown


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
