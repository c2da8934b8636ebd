import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import cdmafs
from tests.tutorials import TUTORIALS, run_tutorial

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
WITHOUT_DATA = [page for page in PAGES if page not in TUTORIALS]
MODULES = [
    importlib.import_module(module.name)
    for module in pkgutil.walk_packages(cdmafs.__path__, "cdmafs.")
    if not module.name.endswith("__main__")
]
EXAMPLES = [
    *(
        doctest.DocTestParser().get_doctest(p.read_text("utf-8"), {}, p.name, p, 0)
        for p in WITHOUT_DATA
    ),
    *(test for module in MODULES for test in doctest.DocTestFinder().find(module)),
]


@pytest.mark.parametrize("test", [t for t in EXAMPLES if t.examples], ids=lambda test: test.name)
def test_examples_print_what_they_say(test, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert doctest.DocTestRunner().run(test).failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.name)
def test_a_tutorial_prints_and_draws_what_it_shows(page, request, tmp_path, monkeypatch):
    if "fetch_" in page.read_text("utf-8"):  # the tests download nothing
        monkeypatch.setenv("CDMAFS_DATA", str(request.getfixturevalue("data_dir").resolve()))
    monkeypatch.chdir(tmp_path)
    assert sorted(run_tutorial(page)) == sorted(path.name for path in Path().glob("*.png"))


def test_the_reference_lists_every_public_name():
    listed = (ROOT / "docs" / "reference.md").read_text("utf-8")
    names = [name for module in MODULES if "._" not in module.__name__ for name in module.__all__]
    for name, method in inspect.getmembers(cdmafs.CDMAFS, inspect.isroutine):
        if not name.startswith("_") and method.__module__.startswith("cdmafs"):
            names.append(name)
    assert [name for name in names if name not in listed] == []
