"""Write docs/settings.md from the typed settings. A test fails while the page is out of date."""

from pathlib import Path

from seisml.cli.commands import COMMANDS
from seisml.cli.options import options_of

PAGE = Path(__file__).parents[1] / "docs" / "settings.md"
HEAD = """# Settings

Options are Hydra overrides: `name=value`, or `name=[a,b]` for a list. With `-m`, `name=a,b` runs once for each
value, each in its own folder under `out`. Every command also takes options from [config files](configs.md).
`seisml COMMAND --help` prints the same as this page, which `scripts/write_settings_page.py` writes.
"""


def page() -> str:
    """An option is explained under the first command that has it."""
    parts, explained = [HEAD], []
    for name, command in sorted(COMMANDS.items(), key=lambda item: item[0] != "run"):
        options = options_of(command.settings)
        new, old = ([option for option in options if (option in explained) == seen] for seen in (False, True))
        parts.append(f"## seisml {name}\n\n{command.purpose}\n")
        if new:
            rows = (f"| `{option.name}` | {option.default_text} | {option.explanation} |\n" for option in new)
            parts.append("| Option | Default | Meaning |\n| --- | --- | --- |\n" + "".join(rows))
        if old:
            parts.append(f"As above: {', '.join(f'`{option.name}`' for option in old)}.\n")
        explained += new
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
