"""Rewrite the manual's tables and plots from the recorded results: `python -m bench.report`.

A table stands between the comments `<!-- NAME -->` and `<!-- end -->`. It has the figures alone:
the thresholds that `python -m bench` prints beside them are for whoever changes the code.
"""

import json
import re
from pathlib import Path

from matplotlib.figure import Figure as Canvas

from bench.harness import RESULTS, Figure, short
from bench.paper import own_cells

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "docs/benchmarks.md", ROOT / "docs/paper.md", ROOT / "scaling/README.md"]
_METHODS = [f"Alg. {number}, {start}" for number in (1, 2) for start in ("KH", "KY", "MV")]
_VARIANTS = ["ALL, s", "Alg. 2, s", "ALL, steps", "Alg. 2, steps"]
HEADINGS = {1: _METHODS, 2: _METHODS, 3: _VARIANTS, 4: _VARIANTS, 5: ["Alg. 2, s", "SDP, s"]}


def recorded(name: str) -> dict:
    return json.loads((RESULTS / f"{name}.json").read_text())


def figures(name: str) -> list[Figure]:
    return [Figure(**figure) for figure in recorded(name)["figures"]]


def markdown(headings: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (headings, ["---"] * len(headings), *rows))


def table(name: str) -> str:
    if name == "machine":
        machine = recorded("suite")["machine"]
        versions = ", ".join(
            f"{package} {version}" for package, version in machine["versions"].items()
        )
        hardware = (
            f"{machine['cores']} cores of an {machine['processor']} ({machine['llvm_target']})"
        )
        return f"{hardware}, {machine['system']}, Python {machine['python']}; {versions}."
    if name.startswith("table"):
        return paper_table(int(name[-1]))
    name, _, prefix = name.partition(" ")
    chosen = [figure for figure in figures(name) if figure.what.startswith(prefix)]
    rows = [
        [f.what.removeprefix(f"{prefix}: "), f"{short(f.measured)} {f.unit}".strip(), f.remarks]
        for f in chosen
    ]
    kept = 3 if any(row[2] for row in rows) else 2
    kind = {"model": "fitted", "projection": "projected"}.get(prefix, "measured")
    return markdown(["what", kind, "details"][:kept], [row[:kept] for row in rows])


def paper_table(number: int) -> str:
    rows = []
    for details in (f.details for f in figures("paper") if f.details.get("table") == number):
        pairs = zip(own_cells(details), details["paper"], strict=False)
        cells = [f"{short(ours)} ({short(theirs)})" for ours, theirs in pairs]
        rows.append([str(details["n"]), str(details["m"]), *cells])
    return markdown(["n", "m", *HEADINGS[number]], rows)


def plot_convergence() -> None:
    (found,) = (figure.details for figure in figures("paper") if "gaps" in figure.details)
    canvas = Canvas(figsize=(6, 3.4), layout="constrained", dpi=110)
    axes = canvas.subplots()
    axes.semilogy(found["steps"], found["gaps"])
    axes.set(xlabel="iteration", ylabel="gap", title="Algorithm 2 under A, clusters-10000x100")
    canvas.savefig(ROOT / "docs/convergence.png")


def plot_peers() -> None:
    rivals = figures("peers")
    canvas = Canvas(figsize=(7, 2.8), layout="constrained", dpi=110)
    axes = canvas.subplots()
    names = [figure.what.replace(" over fwdesign", "") for figure in rivals]
    for key, label, height in ("seconds", "the peer", -0.35), ("against", "fwdesign", 0.35):
        axes.barh(names, [f.details[key] for f in rivals], height, align="edge", label=label)
    axes.set(xscale="log", xlabel="seconds to a gap of 1e-6")
    axes.invert_yaxis()
    axes.legend(frameon=False)
    canvas.savefig(ROOT / "docs/peers.png")


def main() -> None:
    for page in PAGES:
        pattern = r"(<!-- (?!end)([\w ]+) -->\n).*?(<!-- end -->)"
        text = re.sub(
            pattern, lambda m: f"{m[1]}{table(m[2])}\n{m[3]}", page.read_text(), flags=re.DOTALL
        )
        page.write_text(text)
    plot_convergence()
    plot_peers()


if __name__ == "__main__":
    main()
