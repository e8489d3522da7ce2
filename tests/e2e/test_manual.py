"""The manual against the product."""

import os
import re
import shlex

import pytest

from manual import commands_in
from processes import BIN, ISOLATED, ROOT, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_getting_started_runs_as_it_is_written(processes):
    if not ISOLATED:
        pytest.skip("its default port needs a private network, and that needs root")
    shell = processes.start("bash", "-euo", "pipefail", "-c", commands_in(ROOT / "docs/getting-started.md"),
                            env={**os.environ, "PATH": f"{BIN}:{os.environ['PATH']}", "TMPDIR": os.getcwd()})
    shell.ends_with(0, "cloned to copy")
    assert shell.output().count("Images are identical.") == 3 and "verification failed" not in shell.output()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)(?:#([^)]*))?\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w-]", "", each.lower().replace(" ", "-")) for each in headings], file


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_flags_of_its_commands_exist(page):
    for line in re.findall(r"^(drover[-a-z]* .*?)(?: +[#&].*)?$", page.read_text().replace("\\\n", ""), re.MULTILINE):
        program, *words = shlex.split(line.replace("'", ""))
        for at, word in enumerate(words):
            if word.startswith("--"):
                assert word in run(BIN / program, "--complete", *words[:at + 1]).stdout.split(), line


def test_the_readme_lists_every_page():
    assert not [page for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()]
