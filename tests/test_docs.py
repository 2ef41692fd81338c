"""The README and the manual: code runs, configs parse and links lead somewhere."""

import os
import re
import sys
import tomllib
from pathlib import Path
from types import ModuleType
from unittest import mock

import jax
import matplotlib.pyplot as plt
import pytest

from docs import make_api

ROOT = Path(__file__).resolve().parents[1]
PAGES = sorted([*ROOT.glob("README.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("[!.]*/README.md")])
FENCED = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)


def blocks(page, language):
    """Each block, with blank lines above it so that errors give the page's own line numbers."""
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, found.start(3)) + re.sub(rf"(?m)^{found[1]}", "", found[3])
        for found in FENCED.finditer(text)
        if found[2] == language
    ]


def prose(page):
    return FENCED.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


@pytest.fixture
def sandbox(tmp_path, monkeypatch):
    """An empty folder, and the process put back as it was."""
    monkeypatch.chdir(tmp_path)
    # PyMC sets XLA_FLAGS when it is imported, which must not reach JAX or later subprocesses.
    jax.devices()
    wide = jax.config.jax_enable_x64
    with mock.patch.dict(os.environ):
        yield
    jax.config.update("jax_enable_x64", wide)
    plt.close("all")


@pytest.mark.slow
@each([page for page in PAGES if blocks(page, "python")])
def test_python_blocks_run(page, sandbox, monkeypatch):
    script = ModuleType("manual")
    monkeypatch.setitem(sys.modules, script.__name__, script)
    for block in blocks(page, "python"):
        exec(compile(block, page, "exec"), vars(script))


@each([page for page in PAGES if blocks(page, "toml")])
def test_toml_blocks_parse(page):
    assert all(tomllib.loads(block) for block in blocks(page, "toml"))


@each(PAGES)
def test_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        if not re.match(r"\w+:", link):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(link)
    assert broken == []


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [page.name for page in ROOT.glob("docs/*.md") if f"docs/{page.name}" not in readme] == []


def test_the_api_reference_is_current():
    written = make_api.PAGE.read_text(encoding="utf-8")
    assert written == make_api.page(), "Write it again with: python docs/make_api.py"
