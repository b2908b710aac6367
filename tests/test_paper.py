"""The quick mode of the paper's reproduction, for its answers and not its times."""

from bench import paper


def test_quick_reproduction():
    figures = list(paper.measure(quick=True))  # This raises if two methods disagree.
    tables = {figure.details["table"]: figure.details for figure in figures[:5]}
    plain, away = tables[1]["iterations"][:3], tables[1]["iterations"][3:]
    assert min(plain) > 3 * max(away)
    uniform, *sparse = tables[2]["iterations"][3:]
    assert uniform > 3 * max(sparse)
    assert figures[5].measured > 0.95  # The gap falls geometrically.
