"""The manual's examples run, in order within each page. Those marked `bash` or `py` do not."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import forked
import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    """Shell blocks one by one; Python blocks that follow each other as one program."""
    found = []
    for language, code in re.findall(
        r"^```(sh|python)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE
    ):
        if found and language == found[-1][0] == "python":
            code = found.pop()[1] + code
        found.append((language, code))
    return found


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for language, code in examples(page):
        plain = [re.fullmatch(r"streamest ([-\w .,:=\"]+?)(?: > (\S+))?", line) for line in code.splitlines()]
        if all(plain) and page != PAGES[0]:
            for line in plain:
                done = forked.run(shlex.split(line[1]))
                assert done.returncode == 0, f"{line[0]}\n{done.stderr}"
                Path(line[2] or os.devnull).write_text(done.stdout, "utf-8")
            continue
        command = (
            ["bash", "-euo", "pipefail", "-c", code] if language == "sh" else [sys.executable, "-c", code]
        )
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=600
        )
        assert done.returncode == 0, f"{code}\n{done.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_api_reference_is_current():
    made = runpy.run_path(str(ROOT / "docs" / "api.py"))
    assert made["PAGE"].read_text("utf-8") == made["page"](), "run python docs/api.py"


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text()] == []
