"""The manual's examples run, and its links and lists are whole."""

import inspect
import re
import runpy
import shlex
from pathlib import Path

import pytest

import fwdesign as fw
from fwdesign.cli import commands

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
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


REFERENCE = read(ROOT / "docs/reference.md")
RESULTS = [fw.Design, fw.ExactDesign, fw.Evaluation, fw.Ellipsoid, fw.Ball]
MAKERS = {
    name: thing
    for name in fw.__all__
    if inspect.isfunction(thing := getattr(fw, name))
    or name in ("Count", "Ds", "Linear", "Nonlinear", "Phi", "Total")
}


def signatures_in_the_reference():
    """By name, with the keywords that several share spelt out."""
    blocks = "".join(re.findall(r"```text\n(.*?)```", REFERENCE, re.DOTALL))
    text = re.sub(r"\n +", " ", blocks)
    for name, keywords in re.findall(r"^(\w+): (.*)", text, re.MULTILINE):
        text = text.replace(f"**{name}", keywords)
    lines = re.findall(r"^([\w.]+)\((.*)\)$", text, re.MULTILINE)
    return {name: inspect.signature(eval(f"lambda {arguments}: 0")) for name, arguments in lines}


def described(signature):
    """The order of keywords that cannot be given by position does not matter."""
    own = [each for each in signature.parameters.values() if each.name != "self"]
    in_order = [each.name for each in own if each.kind is not each.KEYWORD_ONLY]
    return in_order, {each.name: (each.kind, each.default) for each in own}


@pytest.mark.parametrize("name", MAKERS)
def test_the_reference_has_every_argument_with_its_default(name):
    stated = signatures_in_the_reference()[name]
    assert described(stated) == described(inspect.signature(MAKERS[name]))


@pytest.mark.parametrize("result", RESULTS, ids=lambda result: result.__name__)
def test_the_reference_has_every_method_and_attribute(result):
    stated, words = signatures_in_the_reference(), set(re.findall(r"\w+", REFERENCE))
    for name in {n for n in (*dir(result), *result.__dataclass_fields__) if n[0] != "_"}:
        assert name in words
        if inspect.isfunction(method := getattr(result, name, None)):
            owners = [f"{kind}.{name}" for kind in (result.__name__, "Design", "Ellipsoid")]
            signature = next(stated[owner] for owner in owners if owner in stated)
            assert described(signature) == described(inspect.signature(method))


def test_the_reference_explains_every_name_and_option():
    prose = re.sub(r"```.*?```", "", REFERENCE, flags=re.DOTALL)
    words = set(re.findall(r"[\w-]+", " ".join(re.findall(r"`([^`]*)`", prose))))
    assert set(fw.__all__) - {"__version__"} <= words
    keywords = {
        n for f in (fw.solve, fw.exact, fw.evaluate) for n in inspect.signature(f).parameters
    }
    assert keywords <= words
    for subcommand in commands.fwdesign.commands.values():
        for option in subcommand.params:
            spellings = {*option.opts, *(o.lstrip("-").replace("-", "_") for o in option.opts)}
            assert option.name == "inputs" or spellings & words, option.opts
