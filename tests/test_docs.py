"""The manual's examples run, and its links and lists are whole."""

import inspect
import re
import runpy
import shlex
from pathlib import Path

import pytest

import fwdesign as fw

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "scaling/README.md"]


def read(path):
    return path.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [p for p in PAGES[:-1] if "```python" in read(p)], ids=lambda p: p.name
)
def test_examples_run(page, command):
    namespace = {}
    for language, code in re.findall(r"```(python|console)\n(.*?)```", read(page), re.DOTALL):
        if language == "python":
            exec(code, namespace)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            done = command(*shlex.split(line.removeprefix("$ fwdesign")))
            assert done.returncode == 0, done.stderr
    assert namespace["fw"] is fw


def test_the_readmes_example(command):
    example = runpy.run_path(ROOT / "examples/reactor.py")
    assert example["design"].status == fw.load("design.parquet").status == "optimal"
    assert len(Path("runs.csv").read_text().splitlines()) == 21


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]+)#?([\w-]*)\)", read(page)):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(page.parent / target), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_reference_names_all_that_is_public():
    words = set(re.findall(r"\w+", read(ROOT / "docs/reference.md")))
    for name in set(fw.__all__) - {"__version__"}:
        thing = getattr(fw, name)
        assert name in words
        if inspect.isfunction(thing):
            assert set(inspect.signature(thing).parameters) <= words
        elif name in ("Design", "ExactDesign", "Evaluation", "Ellipsoid", "Ball"):
            assert {n for n in (*dir(thing), *thing.__dataclass_fields__) if n[0] != "_"} <= words
