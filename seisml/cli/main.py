"""The entry point."""

import os
import sys

from seisml import __version__
from seisml.cli.commands import COMMANDS
from seisml.cli.messages import logging_to_terminal
from seisml.cli.options import command_help
from seisml.errors import InputError, nearest_hint
from seisml.process import take_over

_HELP, _SWEEP = {"-h", "--help", "help"}, {"-m", "--multirun"}
_FLAGS = dict.fromkeys(("--cfg", "-c"), ("--cfg", "job")) | dict.fromkeys(
    ("--config-dir", "-cd"), ("--config-dir", "DIR")
)


def main(arguments: list[str] | None = None) -> None:
    take_over()
    try:
        with logging_to_terminal():
            _dispatch(sys.argv[1:] if arguments is None else arguments)
            sys.stdout.flush()
    except InputError as error:
        print(f"seisml: {error}", file=sys.stderr)
        sys.exit(2)
    except BrokenPipeError:  # as under "| head"; Python would complain again when it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except KeyboardInterrupt:
        print("seisml: stopped; the same command goes on from here", file=sys.stderr)
        sys.exit(130)


def _dispatch(arguments: list[str]) -> None:
    words, flags = _split(arguments)
    if words == ["--version"]:
        print(f"seisml {__version__}")
        return
    wants_help = bool(_HELP & set(arguments))
    name = next((name for name in COMMANDS if words[: len(name.split())] == name.split()), None)
    if name is None:
        if words and not wants_help:
            typed = " ".join(word for word in words[:2] if "=" not in word) or words[0]
            if kinds := [name.split()[1] for name in COMMANDS if name.startswith(f"{words[0]} ")]:
                raise InputError(f"say what to {words[0]}; {nearest_hint(typed.partition(' ')[2], kinds)}")
            raise InputError(f"no command {typed}; {nearest_hint(typed, COMMANDS)}")
        print(_overview())
        return
    command = COMMANDS[name]
    if wants_help:
        print(command_help(name, command.purpose, command.settings))
        return

    from seisml.cli.compose import jobs_for
    from seisml.cli.launch import launch
    from seisml.cli.show import shown

    sweep, to_show = bool(_SWEEP & set(arguments)), "--cfg" in flags
    if flags.get("--cfg", "job") != "job":
        raise InputError(f"--cfg {flags['--cfg']} is unknown; --cfg job prints the options")
    jobs = jobs_for(name, words[len(name.split()) :], sweep, flags.get("--config-dir"), to_show)
    if to_show:
        print("---\n".join(map(shown, jobs)), end="")
    else:
        launch(name, jobs)


def _split(arguments: list[str]) -> tuple[list[str], dict[str, str]]:
    """The command with its overrides, and the flags that have a value."""
    # Interpolations are always filled in, so Hydra's --resolve has nothing to add.
    rest = (argument for argument in arguments if argument not in {*_HELP, *_SWEEP, "--resolve"})
    words, flags = [], {}
    for argument in rest:
        flag, equals, value = argument.partition("=")
        if flag not in _FLAGS:
            words.append(argument)
            continue
        flag, example = _FLAGS[flag]
        flags[flag] = value if equals else next(rest, "")
        if not flags[flag]:
            raise InputError(f"{flag} needs a value, as {flag} {example}")
    return words, flags


def _overview() -> str:
    width = max(map(len, COMMANDS)) + 2
    lines = (f"  {name.ljust(width)}{command.purpose}" for name, command in COMMANDS.items())
    head = "usage: seisml COMMAND [option=value ...]\n\nContinuous seismic waveforms in, an event bulletin out.\n"
    return "\n".join([head, *lines, "", "seisml COMMAND --help lists a command's options."])
