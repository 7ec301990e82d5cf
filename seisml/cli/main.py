"""The entry point."""

import logging
import sys

from seisml import __version__
from seisml.cli.commands import COMMANDS
from seisml.cli.options import command_help
from seisml.errors import InputError, log, nearest_hint

_HELP, _SWEEP = {"-h", "--help", "help"}, {"-m", "--multirun"}


def main(arguments: list[str] | None = None) -> None:
    handler = logging.StreamHandler()
    handler.setLevel(logging.INFO)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        _dispatch(sys.argv[1:] if arguments is None else arguments)
    except InputError as error:
        print(f"seisml: {error}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        print("seisml: stopped; the same command goes on from here", file=sys.stderr)
        sys.exit(130)
    finally:
        log.removeHandler(handler)


def _dispatch(arguments: list[str]) -> None:
    words = [argument for argument in arguments if argument not in _HELP | _SWEEP]
    if words == ["--version"]:
        print(f"seisml {__version__}")
        return
    wants_help = bool(_HELP & set(arguments))
    name = next((name for name in COMMANDS if words[: len(name.split())] == name.split()), None)
    if name is None:
        if words and not wants_help:
            typed = " ".join(word for word in words[:2] if "=" not in word) or words[0]
            raise InputError(f"no command {typed}; {nearest_hint(typed, COMMANDS)}")
        print(_overview())
        return
    command = COMMANDS[name]
    if wants_help:
        print(command_help(name, command.purpose, command.settings))
        return

    from seisml.cli.compose import settings_for

    jobs = settings_for(name, command.settings, words[len(name.split()) :], sweep=bool(_SWEEP & set(arguments)))
    for number, settings in enumerate(jobs, 1):
        if len(jobs) > 1:
            log.info("Job %d of %d: %s", number, len(jobs), getattr(settings, "out", None) or "")
        print(command.act(settings), flush=True)


def _overview() -> str:
    width = max(map(len, COMMANDS)) + 2
    lines = (f"  {name.ljust(width)}{command.purpose}" for name, command in COMMANDS.items())
    head = "usage: seisml COMMAND [option=value ...]\n\nContinuous seismic waveforms in, an event bulletin out.\n"
    return "\n".join([head, *lines, "", "seisml COMMAND --help lists a command's options."])
