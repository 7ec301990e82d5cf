"""A command's options as the user types them, read from its settings class."""

import shutil
import textwrap
from dataclasses import MISSING, dataclass, fields, is_dataclass
from typing import Any

from seisml.settings import REQUIRED

_EVERY_COMMAND = """\
config=FILE       takes options from a YAML file, such as a run's config.yaml
+experiment=NAME  takes a named set of options; --config-dir DIR adds your own
--cfg job         prints the options in place of running
-m                sweeps: option=a,b runs once for each value, each in its own
                  folder under out; hydra/launcher=joblib runs them side by side"""


@dataclass(frozen=True)
class Option:
    name: str
    default: Any
    text: str
    choices: tuple[str, ...]
    is_text: bool  # taken as typed, whatever it looks like
    is_path: bool
    is_group: bool

    @property
    def default_text(self) -> str:
        if self.default == REQUIRED:
            return "required"
        if isinstance(self.default, list):
            return f"[{','.join(map(str, self.default))}]"
        return (
            ""
            if self.default is None
            else str(self.default).lower()
            if isinstance(self.default, bool)
            else str(self.default)
        )

    @property
    def explanation(self) -> str:
        return f"{self.text}. One of: {', '.join(self.choices)}" if self.choices else self.text


def options_of(settings: type, prefix: str = "") -> list[Option]:
    """Those that must be given come first."""
    found = []
    for setting in fields(settings):
        default = setting.default if setting.default_factory is MISSING else setting.default_factory()
        if is_dataclass(default):
            found += options_of(type(default), f"{setting.name}.")
            continue
        about, is_group = setting.metadata, bool(prefix) and setting.name == "name"
        is_path = about.get("is_path", False)
        is_text = is_path or (setting.type in (str, str | None) and not about["choices"])
        name = prefix.rstrip(".") if is_group else prefix + setting.name
        found.append(Option(name, default, about["text"], about["choices"], is_text, is_path, is_group))
        if about.get("takes_own"):
            text = "Your own detector, as module.Class; detector.NAME=VALUE then sets an argument of the class"
            found.append(Option(f"{prefix}_target_", None, text, (), is_text=True, is_path=False, is_group=False))
    return sorted(found, key=lambda option: option.default != REQUIRED)


def command_help(name: str, purpose: str, settings: type) -> str:
    options = options_of(settings)
    needed = "".join(f" {option.name}=..." for option in options if option.default == REQUIRED)
    lines = [f"usage: seisml {name}{needed} [option=value ...] [-m]", "", purpose, ""]
    width, indent = max(shutil.get_terminal_size().columns, 80), 4 + max(len(option.name) for option in options)
    for option in options:
        text = option.explanation + (f" [{option.default_text}]" if option.default_text else "")
        lines.append(
            textwrap.fill(text, width, initial_indent=f"  {option.name}".ljust(indent), subsequent_indent=" " * indent)
        )
    return "\n".join([*lines, "", _EVERY_COMMAND])
