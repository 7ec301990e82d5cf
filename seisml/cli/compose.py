"""A command line to its jobs. Each of these lies over the last: defaults, ``config=``, chosen groups, overrides."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from seisml.choices import choices_of
from seisml.cli.build import built, own_detector
from seisml.cli.commands import COMMANDS
from seisml.cli.config_file import read_config
from seisml.cli.given import GROUPS, TARGET, Given, Layer, option_name
from seisml.cli.groups import LAUNCHER, Groups
from seisml.cli.interpolation import resolved
from seisml.cli.options import options_of
from seisml.cli.overrides import override_layers
from seisml.errors import InputError, listing, log, nearest_hint
from seisml.paths import NOT_RECORDED
from seisml.settings import REQUIRED

THRESHOLD = "detector.threshold"


@dataclass(frozen=True)
class Job:
    settings: Any
    given: Layer


def jobs_for(
    command: str, arguments: list[str], sweep: bool = False, config_dir: str | None = None, to_show: bool = False
) -> list[Job]:
    """Just one, unless this is a sweep. One that is only ``to_show`` may be incomplete, and imports no detector."""
    folder = None if config_dir is None else Path(config_dir).expanduser()
    if folder and not folder.is_dir():
        raise InputError(f"--config-dir {config_dir}: no such folder")
    composer = _Composer(command, Groups(folder), to_show)
    typed = dict(map(composer.checked, arguments))
    return [composer.job(*each) for each in override_layers(typed, composer.options, composer.groups, sweep)]


def is_argument(name: str, layer: Layer) -> bool:
    """Of the user's own detector."""
    return TARGET in layer and name.startswith("detector.") and name not in (TARGET, THRESHOLD)


class _Composer:
    def __init__(self, command: str, groups: Groups, to_show: bool) -> None:
        self.command, self.groups, self.to_show = command, groups, to_show
        self.options = {option.name: option for option in options_of(COMMANDS[command].settings)}
        self._files: dict[str, Layer] = {}

    def checked(self, argument: str) -> tuple[str, str]:
        name, equals, value = argument.partition("=")
        name = option_name(name.lstrip("+"))
        may_be_argument = TARGET in self.options and name.startswith("detector.")
        if not equals and not name.startswith("-") and name not in (*self.options, "config"):
            raise InputError(f"{argument} stands alone; write each option as name=value, with no space at the =")
        if not (name == "config" or may_be_argument or self._is_group(name)):
            self._check_name(name, Given(value, value))
        if not equals:
            raise InputError(f"{name} needs a value, as {name}=...")
        return name, value

    def job(self, overrides: Layer, label: str) -> Job:
        path = overrides.pop("config", None)
        choices = {name: overrides.pop(name) for name in list(overrides) if self._is_group(name)}
        choices = {name: replace(given, value=str(given.value)) for name, given in choices.items()}
        self._check_choices(choices)
        layer, chosen = self._defaults, self._with_own_groups(self.groups.chosen(choices))
        # An experiment may name a choice as a plain value, which Hydra would let win over the command line's.
        direct = {name: given for name, given in choices.items() if name in GROUPS}
        again = self.groups.chosen(direct) if direct != choices else {}
        names = {name: given for name, given in again.items() if name in (*GROUPS, TARGET)}
        for over in (self._file(path), chosen, names, overrides):
            layer = _overlaid(layer, over)
        for name, given in layer.items():
            if not is_argument(name, layer):
                self._check_name(name, given)
        defaults = {name: option.default for name, option in self.options.items()}
        layer = resolved(self._of_choices(layer) | layer, defaults)
        if not self.to_show:
            self._check_complete(layer)
        arguments = {name: given for name, given in layer.items() if is_argument(name, layer)}
        own = own_detector(layer[TARGET], arguments) if TARGET in layer and not self.to_show else None
        settings = built(COMMANDS[self.command].settings, {n: g for n, g in layer.items() if n not in arguments}, own)
        if label and getattr(settings, "out", None):
            settings.out = str(Path(settings.out, label))
        return Job(settings, layer)

    @cached_property
    def _defaults(self) -> Layer:
        layer = self._with_own_groups(self.groups.of_command(self.command))
        return {name: replace(given, place="") if name in GROUPS else given for name, given in layer.items()}

    @cached_property
    def _commands_with(self) -> dict[str, str]:
        order = sorted(COMMANDS, key=lambda name: name == "run")
        return {option.name: name for name in order for option in options_of(COMMANDS[name].settings)}

    def _file(self, path: Given | None) -> Layer:
        if path is None or path.value is None:
            return {}
        if path.value not in self._files:
            layer = read_config(path.value, self.command, self.options, self._commands_with)
            self._files[path.value] = self._with_own_groups(layer)
        return self._files[path.value]

    def _is_group(self, name: str) -> bool:
        if name in self.options or name in GROUPS:
            return name in self.options and self.options[name].is_group
        return (
            name.replace("/", "_").isidentifier() and not name.startswith("hydra") and bool(self.groups.choices(name))
        )

    def _with_own_groups(self, layer: Layer) -> Layer:
        """``detector: mine`` in a file means what ``detector=mine`` does."""
        named = {name: layer[name] for name in GROUPS if name in layer}
        named = {name: given for name, given in named.items() if given.value in self.groups.own_choices(name)}
        return self.groups.chosen(named) | {name: given for name, given in layer.items() if name not in named}

    def _check_choices(self, choices: Layer) -> None:
        for name, given in choices.items():
            known = [*self.options[name].choices, *self.groups.own_choices(name)] if name in GROUPS else None
            if known and given.value not in known:
                raise given.refused(f"{name}={given.value} is unknown; {nearest_hint(given.value, known)}")

    def _check_name(self, name: str, given: Given) -> None:
        if name in self.options or name == LAUNCHER or name.startswith("hydra.launcher."):
            return
        if name.startswith(("hydra.", "hydra/")):
            hint = f"of Hydra's own it takes {LAUNCHER} and hydra.launcher.NAME, and all output goes to out="
        elif given.place and name in self._commands_with:
            hint = f"seisml {self._commands_with[name]} has"
        elif (bare := name.partition(".")[2]) in self.options and name.startswith("experiment."):
            hint = f"to set {bare}, begin the file with the line # @package _global_"
        elif name in ("--config-name", "-cn", "--config-path", "-cp", "--config"):
            hint = "give a file of options as config=FILE"
        elif (undashed := name.lstrip("-").replace("-", "_")) in self.options:
            hint = f"write {undashed}=VALUE"
        else:
            hint = nearest_hint(name.lstrip("-"), [*self.options, "config"])
        raise given.refused(f"{self.command} has no option {name}; {hint}")

    def _of_choices(self, layer: Layer) -> Layer:
        """The threshold stays unset, since with wceds or with a checkpoint the detector takes another."""
        values: dict[str, Any] = {}
        for group in set(GROUPS) & set(layer):
            values |= choices_of(group).get(str(layer[group].value), {})
        return {n: Given(value, value) for n, value in values.items() if value is not None and n != THRESHOLD}

    def _check_complete(self, layer: Layer) -> None:
        if lost := {n: g for n, g in layer.items() if g.place and NOT_RECORDED.fullmatch(str(g.value))}:
            first = next(iter(lost.values()))
            names, way_out = " and ".join(lost), " and ".join(f"{name}=" for name in lost)
            if list(lost) == ["webhook"]:
                raise first.refused("webhook was not recorded, as it may be a secret; add webhook=URL or webhook=null")
            raise first.refused(f"{names} came from Python, and no file was recorded; add {way_out} to the command")
        needed = [name for name, option in self.options.items() if option.default == REQUIRED]
        if missing := [name for name in needed if name not in layer or layer[name].value in ("", None, REQUIRED)]:
            cause = f"{self.command} needs {' and '.join(f'{name}=' for name in missing)}"
            blank = next((layer[name] for name in missing if name in layer), Given(None, None))
            raise blank.refused(f"{cause}; see seisml {self.command} --help")


def _overlaid(under: Layer, over: Layer) -> Layer:
    """Where ``over`` makes another choice, what only suited the earlier one is left out."""
    if TARGET in over and over[TARGET].value is None:
        under, over = _overlaid(under, {"detector": Given("fusion", "fusion")} if TARGET in under else {}), dict(over)
        del over[TARGET]
    if TARGET in over:
        over = {name: given for name, given in over.items() if name != "detector"}
    for group in GROUPS:
        old, new = (_choice(group, layer) for layer in (under, over))
        # A class that is named in place of one that could not be recorded is that class, with those arguments.
        if new is None or old is None or new == old or (TARGET in over and NOT_RECORDED.fullmatch(old)):
            continue
        files = choices_of(group)
        usual, suited = files.get(old, {}), files.get(new, {THRESHOLD: None})
        particular = {name for file in files.values() for name in file} - set(suited)
        names = [name for name in under if name.partition(".")[0] == group]
        # The detector's threshold is only ever there because the user set it.
        implied = [n for n in names if n in (group, TARGET) or (n != THRESHOLD and _is_usual(n, under[n], usual))]
        unsuited = [n for n in names if n not in implied and (n in particular or is_argument(n, under))]
        if noted := [name for name in unsuited if not _is_usual(name, under[name], _all_usual(group))]:
            log.info("Note: %s=%s leaves out %s of %s", group, new, listing(noted), under[noted[0]].place)
        under = {name: given for name, given in under.items() if name not in (*implied, *unsuited)}
    return under | over


def _choice(group: str, layer: Layer) -> str | None:
    given = layer.get(TARGET if group == "detector" and TARGET in layer else group)
    return str(given.value) if given else None


def _all_usual(group: str) -> dict[str, Any]:
    return {name: value for file in choices_of(group).values() for name, value in file.items()}


def _is_usual(name: str, given: Given, usual: dict[str, Any]) -> bool:
    return given.typed is None or given.typed == usual.get(name)
