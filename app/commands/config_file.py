"""`--config FILE`: a command's flags, in TOML."""

import argparse
import difflib
import tomllib
from collections.abc import Collection, Iterator
from itertools import pairwise
from typing import Any

from stillwire.common.errors import UsageError, reason
from stillwire.common.text import decode_text

_MOST_BYTES = 1 << 20
_WORDS = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)


def parse_with_config(parser: argparse.ArgumentParser, arguments: list[str]) -> argparse.Namespace:
    """What the command line gives wins, also over a flag that it excludes."""
    commands: Any = next(action.choices for action in parser._actions if isinstance(action.choices, dict))
    if not (path := _config_path(arguments)) or arguments[0] not in commands or {"-h", "--help"} & set(arguments):
        return parser.parse_args(arguments)
    command = commands[arguments[0]]
    values = dict(_values(path, command, arguments[0], commands))
    rivals = {
        each: group._group_actions for group in command._mutually_exclusive_groups for each in group._group_actions
    }
    usual = {action: action.default for action in values}
    for action in values:
        if len(both := [_key(each) for each in rivals.get(action, ()) if values.get(each)]) > 1:
            raise UsageError(f"{path}: give only one of {' and '.join(both)}")
        action.default, action.required = None, False
        if not action.option_strings:
            action.nargs = "*" if action.nargs in ("+", "*") else "?"
    args = parser.parse_args(arguments)
    given = {
        action for action in command._actions if getattr(args, action.dest, None) not in (None, [], action.default)
    }
    for action in values.keys() - given:
        setattr(args, action.dest, usual[action] if given.intersection(rivals.get(action, ())) else values[action])
    return args


def _config_path(arguments: list[str]) -> str | None:
    flags = arguments[: arguments.index("--")] if "--" in arguments else arguments
    paths = [each.removeprefix("--config=") for each in flags if each.startswith("--config=")]
    paths += [path for flag, path in pairwise(flags) if flag == "--config"]
    if len(paths) > 1:
        raise UsageError("give only one --config")
    return next(iter(paths), None)


def _read(path: str) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            text = decode_text(file.read(_MOST_BYTES)).rstrip("\x1a\0")
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except OSError as error:
        raise UsageError(f"cannot read {path}: {reason(error)}") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise UsageError(f'{path} is not TOML: {error}; text goes in straight quotes, as in size = "30kB"') from None


def _values(
    path: str, command: argparse.ArgumentParser, name: str, commands: Collection[str]
) -> Iterator[tuple[argparse.Action, Any]]:
    """Keys at the top come first, and then those in the command's own table."""
    actions = {_key(action): action for action in command._actions if action.dest not in ("help", "config")}
    whole = _read(path)
    for table in (key for key, value in whole.items() if isinstance(value, dict) and key not in commands):
        raise UsageError(f"{path}: [{table}] is no command{_suggestion(table, commands)}")
    top = {key: value for key, value in whole.items() if not isinstance(value, dict)}
    for keys in (top, own if isinstance(own := whole.get(name), dict) else {}):
        seen = set()
        for key, value in keys.items():
            if not (action := actions.get(key.lower().replace("_", "-").removeprefix("--"))):
                raise UsageError(f"{path}: {name} has no option '{key}'{_suggestion(key, actions)}")
            if action in seen:
                raise UsageError(f"{path}: {_key(action)} is given twice")
            seen.add(action)
            try:
                yield action, _converted(action, value)
            except (argparse.ArgumentTypeError, ValueError) as error:
                raise UsageError(f"{path}: {key}: {error}") from None


def _key(action: argparse.Action) -> str:
    flag = next((each for each in action.option_strings if each.startswith("--")), action.dest)
    return flag.removeprefix("--").replace("_", "-")


def _suggestion(word: str, known: Collection[str]) -> str:
    near = difflib.get_close_matches(word.lower().replace("_", "-"), known, 1, 0.5)
    return f"; did you mean '{near[0]}'?" if near else f"; choose from {', '.join(known)}"


def _converted(action: argparse.Action, value: Any) -> Any:
    if action.nargs == 0:
        if (answer := _WORDS.get(str(value).lower())) is None:
            raise ValueError("write true or false")
        return answer
    if action.nargs not in ("+", "*") and not isinstance(action, argparse._AppendAction):
        return _one(action, value)
    if not (several := value if isinstance(value, list) else [value]) and action.nargs == "+":
        raise ValueError("the list is empty")
    return [_one(action, each) for each in several]


def _one(action: argparse.Action, value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError("write one text in quotes, or a number")
    converted = action.type(str(value)) if callable(action.type) else str(value)
    if action.choices and converted not in action.choices:
        raise ValueError(f"'{value}' is not one of {', '.join(map(str, action.choices))}")
    return converted
