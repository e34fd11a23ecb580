"""`--include` and `--exclude`."""

from fnmatch import fnmatchcase
from typing import NamedTuple


class Selection(NamedTuple):
    include: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()

    def objection(self, name: str, is_file: bool) -> str:
        """Why it is left out, if it is. A folder that cannot be read may hold what is included."""
        if pattern := next((each for each in self.exclude if _matches(each, name)), None):
            return f"it matches --exclude {pattern}"
        return "it matches no --include" * bool(
            is_file and self.include and not any(_matches(each, name) for each in self.include)
        )


def _matches(pattern: str, name: str) -> bool:
    """In any case, since cameras write .JPG. With no slash, any part of the path may match."""
    pattern, parts = pattern.casefold().removeprefix("./").rstrip("/"), name.casefold().split("/")
    if "/" not in pattern:
        return any(fnmatchcase(part, pattern) for part in parts)
    patterns = {pattern.lstrip("/"), pattern.removeprefix("**/"), pattern.replace("/**/", "/")}
    return any(fnmatchcase("/".join(parts[: count + 1]), each) for count in range(len(parts)) for each in patterns)
