import re

from tests.commands import ROOT


def test_the_functions_that_stand_beside_the_equations_exist():
    page = (ROOT / "docs" / "paper.md").read_text()
    rows = re.findall(r"^\| (?:\(|Lemma|Proposition|Section|Algorithm|M3).*", page, re.M)
    names = {name for row in rows for name in re.findall(r"`(?:\w+\.)*(\w+)\.(\w+)`", row)}
    paths = [path for package in ("envs", "solvers") for path in (ROOT / package).rglob("*.py")]
    sources = [f"class {path.stem}:\n{path.read_text()}" for path in paths]

    def exists(owner, name):
        pattern = rf"class {owner}\b.*((def|class) {name}\b|import {name}\n)"
        return any(re.search(pattern, source, re.S) for source in sources)

    assert len(names) > 40
    assert [pair for pair in names if not exists(*pair)] == []
