"""Join a deck and the files that it includes into one text.

OPM's parser can follow INCLUDE itself. But it never returns from a circular one, silently drops a
file with a byte order mark or in UTF-16, and does not find names that rely on Windows to ignore the
letter case.
"""

import functools
import re
from pathlib import Path

from .. import text
from ..request import CUT_OFF, MAX_BYTES, check_limit, named_file

_MAX_INCLUDES = 10_000
_MAX_DEPTH = 100

_QUOTE_OR_COMMENT = re.compile(r"""('[^'\n]*'|"[^"\n]*")|--.*""")
_NOT_DATA = re.compile(
    r"(?i)\n[ \t]*(?:TITLE\b.*\n.*|(?:SKIP|SKIP100|PYINPUT)\s(?s:.*?)(?:ENDSKIP|PYEND|\Z))"
)
"""Matches the title, skipped lines, and Python code, which some builds of OPM would run."""
_CONTROL = re.compile(
    r"(?i)\n[ \t]*(?!(?-i:End|Summary|Schedule) +\w)"  # These would start a sentence.
    r"(INCLUDE|PATHS|END|ENDINC|SCHEDULE|SUMMARY)(?![^\s=])"
)
_FILE_NAME = re.compile(r"""(?:[^'"/\n]*\n)??\s*(?:'([^'\n]*)'|"([^"\n]*)"|(\S*[^\s/]))\s*/.*""")
_ALIAS = re.compile(r"""['"]?(\w+)['"]?\s+['"]?([^'"\n]*?)['"]?\s*/(?!\S)""")


def without_comments(content: str) -> str:
    """Remove the comments, which run from `--` to the end of the line."""
    return _QUOTE_OR_COMMENT.sub(r"\1", content)


def join_includes(content: str, root: Path) -> str:
    """Return the deck in `root` with its included files in place, up to SUMMARY or SCHEDULE."""
    pieces: list[str] = []
    aliases: dict[str, str] = {}
    running_bytes = [0]  # It gets one more entry for each INCLUDE.

    @functools.cache
    def locate(name: str, including: Path) -> Path:
        entry = f"INCLUDE in '{including.name}'"
        return named_file(name, entry, root.parent, including.parent).resolve()

    split_file = functools.cache(lambda path: _split(text.load(path)))

    def add(parts: list[str], chain: tuple[Path, ...]) -> bool:
        """Add the last file in a chain of includes, and tell whether the deck goes on after it."""
        pieces.append(parts[0])
        for keyword, rest in zip(map(str.upper, parts[1::2]), parts[2::2], strict=True):
            if keyword == "PATHS":
                aliases.update(_ALIAS.findall(re.split(r"\n\s*/", rest)[0]))
                pieces.append(f"\nPATHS{rest}")
                continue
            if keyword != "INCLUDE":
                return keyword == "ENDINC"
            if not (record := _FILE_NAME.match(rest)):
                raise ValueError(f"{CUT_OFF}, or its INCLUDE lacks a file's name and a slash")
            name = "".join(record.groups("")).strip()
            name = re.sub(r"\$(\w+)", lambda alias: aliases.get(alias[1], alias[0]), name)
            path = locate(name, chain[-1])
            if path in chain:
                circle = " -> ".join(file.name for file in (*chain, path))
                raise ValueError(f"its INCLUDE is circular, {circle}: remove one of them")
            running_bytes.append(running_bytes[-1] + path.stat().st_size)
            check_limit(running_bytes[-1], MAX_BYTES, "bytes with all included files")
            check_limit(len(running_bytes) - 1, _MAX_INCLUDES, "INCLUDEs")
            check_limit(len(chain), _MAX_DEPTH, "INCLUDEs within one another")
            if not add(split_file(path), (*chain, path)):
                return False
            pieces.append(rest[record.end() :])
        return True

    add(_split(content), (root.resolve(),))
    return "\n".join(pieces) + "\n"


def _split(content: str) -> list[str]:
    """Split a file into text, control keyword, text, and so on."""
    return _CONTROL.split(_NOT_DATA.sub("", f"\n{without_comments(content)}"))
