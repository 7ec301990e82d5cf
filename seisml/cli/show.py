"""``--cfg job``: a job's options, as a file that ``config=`` takes back."""

import yaml

from seisml.choices import choices_of
from seisml.cli.compose import THRESHOLD, Job, is_argument
from seisml.cli.given import TARGET, nested
from seisml.cli.interpolation import escaped
from seisml.settings import plain_config


def shown(job: Job) -> str:
    config = plain_config(job.settings)
    if TARGET in job.given:
        own = {name: given.typed for name, given in job.given.items() if name == TARGET or is_argument(name, job.given)}
        config["detector"] = nested(own)["detector"] | {"threshold": config["detector"]["threshold"]}
    text = yaml.safe_dump(escaped(config), sort_keys=False, allow_unicode=True)
    usual = choices_of("detector").get(config.get("detector", {}).get("name"), {}).get(THRESHOLD)
    note = f" # {usual}, unless a checkpoint brings its own or wceds takes fainter picks" if usual else ""
    return text.replace("\n  threshold: null\n", f"\n  threshold: null{note}\n")
