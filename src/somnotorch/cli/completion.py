"""Shell completion. Hydra does it for a program, and ours has a command before the overrides."""

import os
import re
from collections.abc import Iterable

FLAGS = ("-sc", "--shell-completion")
_WITH_OVERRIDES = ("train", "evaluate")
#: The program, and then its command if that is typed to its end.
_LINE = re.compile(r"\s*(?P<program>\S*somnotorch)\s+(?P<command>[a-z]*)(?P<rest>\s.*)?")


def for_hydra(arguments: list[str], commands: Iterable[str]) -> list[str] | None:
    """The arguments with which a command answers the shell, or None if it is answered here.

    The shell calls ``somnotorch -sc query=bash``, with what has been typed in ``COMP_LINE``.
    """
    is_query = any(argument.startswith("query=") for argument in arguments)
    typed = _LINE.fullmatch(os.environ.get("COMP_LINE", "")) if is_query else None
    if typed is None:
        return ["train", *arguments] if arguments[0] in FLAGS else arguments
    if typed["rest"] is None:
        print("\n".join(name for name in commands if name.startswith(typed["command"])))
        return None
    if typed["command"] not in _WITH_OVERRIDES:
        return None
    os.environ["COMP_LINE"] = typed["program"] + typed["rest"]
    return [typed["command"], *(word for word in arguments if word not in _WITH_OVERRIDES)]
