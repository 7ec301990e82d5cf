import re
import runpy
import shlex
from pathlib import Path

import pytest

from seisml.cli.commands import COMMANDS
from seisml.cli.compose import settings_for

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_the_settings_page_is_up_to_date():
    script = runpy.run_path(str(ROOT / "scripts" / "write_settings_page.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["page"](), "run scripts/write_settings_page.py"


def test_every_link_leads_somewhere():
    links = [
        (page, link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    ]
    assert links
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize(
    "line",
    [
        line
        for page in PAGES
        for line in re.findall(r"(?m)^seisml \w+.*=.*", page.read_text(encoding="utf-8").replace("\\\n", ""))
    ],
)
def test_every_command_in_the_docs_is_accepted(line):
    words = shlex.split(line, comments=True)[1:]
    name = next(name for name in COMMANDS if words[: len(name.split())] == name.split())
    assert settings_for(name, COMMANDS[name].settings, [word for word in words if "=" in word], sweep="-m" in words)
