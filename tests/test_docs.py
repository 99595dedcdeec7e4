"""The manual's snippets run, its links lead somewhere, and it lists the public names."""

import re
import shlex
from pathlib import Path

import pytest

import mfsindy

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(python|bash)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
@pytest.mark.usefixtures("blank_pictures")
def test_every_snippet_runs_and_finds_a_law(page, cli, capfd, monkeypatch):
    if page.name != "configs.md":  # the page about tracking
        monkeypatch.setenv("WANDB_MODE", "disabled")
    names, printed = {}, ""
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)  # noqa: S102 (our own pages)
            printed += capfd.readouterr().out
        for line in code.splitlines() if language == "bash" else []:
            program, *words = shlex.split(line, comments=True)
            if program != "scripts/test":  # which is what is running
                assert program in ("mfsindy", "scripts/run")
                code, output, errors = cli(*words)
                assert code == 0, errors
                printed += output
    assert "Verdict: supported" in printed
    assert "poor_fit" not in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings], anchor


def test_the_api_page_lists_the_public_names():
    members = [
        name for name in {*dir(mfsindy.Result), *mfsindy.Result.__dataclass_fields__} if name[0] != "_"
    ]
    listed = re.findall(r"\w+", " ".join(re.findall("`(.*?)`", (ROOT / "docs/api.md").read_text())))
    assert {*mfsindy.__all__, *members} <= set(listed)
