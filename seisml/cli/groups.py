"""Config groups and experiments, found and put together by Hydra."""

import json
import warnings
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

from hydra import compose, initialize
from hydra.core.config_store import ConfigStore
from hydra.core.object_type import ObjectType
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.plugins import Plugins
from hydra.errors import HydraException
from hydra.plugins.config_source import ConfigResult, ConfigSource
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from seisml.cli.given import GROUPS, Given, Layer, flattened, nested
from seisml.cli.interpolation import refuse_other_resolvers
from seisml.cli.yaml_file import read_yaml
from seisml.errors import InputError, first_line, nearest_hint
from seisml.resources import shipped

LAUNCHER = "hydra/launcher"
_ASIDE = "_aside"  # keeps a file's hydra: section from Hydra, whose callbacks and loggers would be imported
_SHIPPED_LAYERS: dict[str, Layer] = {}


class OptionFiles(ConfigSource):
    """A folder of configs, read as ``config=FILE`` is. Hydra merges each value together with its file and line."""

    @staticmethod
    def scheme() -> str:
        return "seisml"

    def load_config(self, config_path: str) -> ConfigResult:
        path = self._file(config_path)
        file = read_yaml(path)
        options = file.options
        if path.parent in (shipped("conf") / group for group in GROUPS):
            # These are defaults: they come in last, under all that the user gives.
            options = {"name": options["name"]}
        tree = nested({name: json.dumps(astuple(given)).replace("$", r"\u0024") for name, given in options.items()})
        if "hydra" in tree:
            tree[_ASIDE] = {"hydra": tree.pop("hydra")}
        if file.defaults:
            refuse_other_resolvers("defaults", file.defaults)
            if not isinstance(file.defaults.value, list):
                raise file.defaults.refused("defaults must be a list")
            tree["defaults"] = file.defaults.value
        return ConfigResult(self.provider, self.full_path(), OmegaConf.create(tree), {"package": file.package})

    def is_group(self, config_path: str) -> bool:
        return Path(self.path, config_path).is_dir()

    def is_config(self, config_path: str) -> bool:
        return self._file(config_path).is_file()

    def available(self) -> bool:
        return self.is_group("")

    def _file(self, config_path: str) -> Path:
        return Path(self.path, f"{config_path.removesuffix('.yaml')}.yaml")

    def list(self, config_path: str, results_filter: ObjectType | None) -> list[str]:
        paths = sorted(Path(self.path, config_path).iterdir())
        groups = [path.name for path in paths if path.is_dir() and results_filter != ObjectType.CONFIG]
        return groups + [path.stem for path in paths if path.suffix == ".yaml" and results_filter != ObjectType.GROUP]


@dataclass(frozen=True)
class Groups:
    """The user's folder comes first, so that a file there stands in for a shipped one of its name."""

    own_folder: Path | None

    @property
    def _folders(self) -> list[Path]:
        return [*filter(None, [self.own_folder]), shipped("conf")]

    def own_choices(self, group: str) -> list[str]:
        return sorted(path.stem for path in (self.own_folder / group).glob("*.yaml")) if self.own_folder else []

    def choices(self, group: str) -> list[str]:
        return sorted({path.stem for folder in self._folders for path in (folder / group).glob("*.yaml")})

    def of_command(self, command: str) -> Layer:
        name = command.replace(" ", "_")
        return self._composed([name], {}) if name in self.choices("") else {}

    def chosen(self, choices: Layer) -> Layer:
        """Only what these choices say, with nothing of the groups that neither they nor their files choose from."""
        for group, given in choices.items():
            if given.value not in (known := self.choices(group)):
                raise given.refused(f"{group}={given.value} is unknown; {nearest_hint(str(given.value), known)}")
        return self._composed([{group: None} for group in GROUPS], choices) if choices else {}

    def _composed(self, defaults: list[Any], choices: Layer) -> Layer:
        """Hydra is slow, and each job of a sweep asks again. The shipped files do not change, though a user's may."""
        if self.own_folder:
            return self._from_hydra(defaults, choices)
        key = repr((defaults, [(group, given.value) for group, given in choices.items()]))
        if key not in _SHIPPED_LAYERS:
            _SHIPPED_LAYERS[key] = self._from_hydra(defaults, choices)
        return dict(_SHIPPED_LAYERS[key])

    def _from_hydra(self, defaults: list[Any], choices: Layer) -> Layer:
        Plugins.instance().register(OptionFiles)
        ConfigStore.instance().store("seisml_root", {"defaults": [*defaults, "_self_"]})
        folders = ",".join(_quoted(f"{OptionFiles.scheme()}://{folder}") for folder in self._folders)
        overrides = [
            f"{'' if group in GROUPS else '+'}{group}={_quoted(each.value)}" for group, each in choices.items()
        ]
        try:
            with initialize(config_path=None, job_name="seisml", version_base="1.3"), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "(?s).*Defaults list is missing `_self_`")
                config = compose("seisml_root", [f"hydra.searchpath=[{folders}]", *overrides], return_hydra_config=True)
        except InputError:
            raise
        except (HydraException, OmegaConfBaseException, ValueError, AssertionError) as error:
            files = [
                folder / group / f"{each.value}.yaml" for group, each in choices.items() for folder in self._folders
            ]
            suspects = [str(path) for path in files if path.is_file() and read_yaml(path).defaults]
            raise InputError(f"{' or '.join(suspects) or self.own_folder}: defaults: {first_line(error)}") from error
        tree: Any = OmegaConf.to_container(config)
        launcher = tree.pop("hydra")["runtime"]["choices"][LAUNCHER]
        layer = {name.replace(f"{_ASIDE}.", ""): Given(*json.loads(text)) for name, text in flattened(tree).items()}
        return layer if launcher == "basic" else {LAUNCHER: Given(launcher, launcher)} | layer


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()
