"""The keywords of a deck, in order, with its included files in their places."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from .. import text
from ..request import CUT_OFF, MAX_BYTES, named_file

__all__ = ["BY_REGION", "EDITS", "Keyword", "has_keywords", "is_deck", "keywords", "records"]

EDITS = ("ADD", "COPY", "EQUALS", "MULTIPLY")
BY_REGION = (
    *("ADDREG", "COPYBOX", "COPYREG", "EQUALREG", "MULTIREG"),
    *("MAXVALUE", "MINVALUE", "OPERATE", "OPERATER"),
)
_LISTS = (
    *EDITS,
    *BY_REGION,
    *("AQUCON", "AQUNUM", "EDITNNC", "EDITNNCR", "FAULTS", "MULTFLT", "MULTREGT", "NNC", "PATHS"),
)
"""Keywords with any number of records, of which the last is empty."""
_WORDED = (
    *("CARFIN", "FILEUNIT", "GDFILE", "GDORIENT", "GRIDUNIT", "IMPORT", "MAPUNITS", "RADFIN"),
    *("REFINE", "RPTGRID", "RPTGRIDL", "RPTPROPS", "RPTREGS", "RPTRST", "RPTSOL"),
)
"""Keywords with one record, whose words must not pass for keywords."""
_MAX_INCLUDES = 10_000
_MAX_DEPTH = 100

_COMMENT = re.compile(r"""('[^'\n]*'|"[^"\n]*")|--.*""")
_INCLUDE = re.compile(r"""\s*(?:'([^'\n]*)'|"([^"\n]*)"|(\S*[^\s/]))\s*/.*""")
_CONTROL = re.compile(
    r"\n[ \t]*(?:(INCLUDE|PATHS)(?!\S)|(END|ENDINC|SCHEDULE|SUMMARY|SKIP|SKIP100)[ \t=]*(?=\n))",
    re.IGNORECASE,
)
_WORD = re.compile(r"\s*([A-Za-z][\w+-]*)(?:[ \t]+[-=]{3,}.*)?")
_NEXT_KEYWORD = re.compile(r"\n[ \t]*[A-Za-z][\w-]+[ \t]*(?=\n)")
_RECORD = re.compile(r"""((?:'[^'\n]*'|"[^"\n]*"|[^/])*+)/.*""")
_ITEM = re.compile(r"""'([^']*)'|"([^"]*)"|([^\s,]+)""")
_OPENING = re.compile(r"^[ \t]*(?:[A-Za-z]\w*[ \t]*$|[A-Z][A-Z_]{2,7}\b)", re.MULTILINE)


class Keyword(NamedTuple):
    name: str
    data: str
    is_whole: bool = True


def is_deck(content: str) -> bool:
    """Tell a deck by its looks, for a file whose ending does not say."""
    if "/" not in content:
        return False
    if re.search(r"\n[ \t]*(RUNSPEC|SPECGRID|DIMENS)[ \t]*(\n|--)", f"\n{content[:100_000]}"):
        return True
    bare = _bare(content)
    ending = r"(/|\s/[ \t]+[A-Za-z][^\n]*)(\s+(END\w*|ECHO))*$"
    return bool(re.search(ending, bare.rstrip()[-200:])) and has_keywords(bare)


def has_keywords(content: str) -> bool:
    return bool(_OPENING.search(content))


def keywords(content: str, path: Path) -> Iterator[Keyword]:
    """Yield the keywords that stand before the deck's SUMMARY or SCHEDULE."""
    deck = _Includes(path).joined(content)
    at = 0
    while at < len(deck):
        word = _WORD.match(deck, at)
        if word is None:  # A further record of a keyword that is of no interest.
            at = _line_end(deck, _data_end(deck, at))
            continue
        name = word[1].upper()
        at = word.end()
        if name == "TITLE":
            at = _line_end(deck, _line_end(deck, at) + 1)
        elif name in _LISTS:
            end = _list_end(deck, at, name)
            yield Keyword(name, deck[at:end])
            at = end
        elif name in _WORDED and (record := _RECORD.match(deck, at)):
            yield Keyword(name, "")
            at = record.end()
        elif _WORD.match(deck, at):
            yield Keyword(name, "")
        else:
            end = _data_end(deck, at)
            is_whole = deck.startswith("/", end)
            yield Keyword(name, deck[at:end].strip(), is_whole)
            at = _line_end(deck, end)


def records(data: str) -> Iterator[list[str | None]]:
    """Yield the items of each record, with None for those that are left to their defaults."""
    at = 0
    while (record := _RECORD.match(data, at)) and record[1].strip():
        items: list[str | None] = []
        for item in _ITEM.findall(record[1]):
            repeat = re.fullmatch(r"(\d{0,2})\*(.*)", item[2])
            if repeat:
                items += [repeat[2] or None] * int(repeat[1] or 1)
            else:
                items.append("".join(item).strip())
        yield items
        at = record.end()


class _Includes:
    """Puts included files in their places, as far as the deck describes the medium."""

    def __init__(self, root: Path) -> None:
        self._open = [root.resolve()]
        self._folder = root.parent
        self._aliases: dict[str, str] = {}
        self._parts: list[str] = []
        self._count = 0
        self._size = 0

    def joined(self, content: str) -> str:
        self._add(content)
        return "".join(self._parts)

    def _add(self, content: str) -> bool:
        """Add one file's text, and tell whether the deck goes on after it."""
        content = f"\n{_bare(content)}\n"
        start = at = 0
        while control := _CONTROL.search(content, at):
            name = (control[1] or control[2]).upper()
            at = control.end()
            if name == "PATHS":
                pairs = records(content[at : _list_end(content, at, name)])
                self._aliases |= {str(pair[0]): str(pair[-1]) for pair in pairs}
                continue
            self._parts.append(content[start : control.start() + 1])
            if name.startswith("SKIP"):
                end = content.find("ENDSKIP", at)
                at = len(content) if end < 0 else _line_end(content, end)
            elif name != "INCLUDE":
                return name == "ENDINC"
            elif (entry := _INCLUDE.match(content, at)) is None:
                raise ValueError(f"{CUT_OFF}, or its INCLUDE lacks a file's name and a slash")
            elif self._include(entry[1] or entry[2] or entry[3] or ""):
                at = entry.end()
            else:
                return False
            start = at
        self._parts.append(content[start:])
        return True

    def _include(self, name: str) -> bool:
        name = re.sub(r"\$(\w+)", lambda alias: self._aliases.get(alias[1], alias[0]), name.strip())
        including = self._open[-1]
        path = named_file(name, f"INCLUDE in '{including.name}'", self._folder, including.parent)
        if path.resolve() in self._open:
            chain = " -> ".join(each.name for each in [*self._open, path])
            raise ValueError(f"its INCLUDE is circular, {chain}: remove one of them")
        self._count += 1
        self._size += path.stat().st_size
        if self._count > _MAX_INCLUDES or self._size > MAX_BYTES or len(self._open) > _MAX_DEPTH:
            raise ValueError(
                f"it is too large with all that it includes: the limits are {MAX_BYTES} bytes, "
                f"{_MAX_INCLUDES} INCLUDEs, and {_MAX_DEPTH} within one another"
            )
        self._open.append(path.resolve())
        goes_on = self._add(text.load(path))
        self._open.pop()
        return goes_on


def _bare(content: str) -> str:
    """Remove the comments. Only lines that have one are searched for quotes."""
    parts = []
    at = 0
    while (mark := content.find("--", at)) >= 0:
        start = content.rfind("\n", 0, mark) + 1
        end = _line_end(content, mark)
        parts += [content[at:start], _COMMENT.sub(r"\1", content[start:end])]
        at = end
    return "".join([*parts, content[at:]])


def _line_end(deck: str, at: int) -> int:
    end = deck.find("\n", at)
    return len(deck) if end < 0 else end


def _data_end(deck: str, at: int) -> int:
    """Find the slash after a keyword's data, or the next keyword if that slash is missing."""
    slash = deck.find("/", at)
    end = len(deck) if slash < 0 else slash
    following = _NEXT_KEYWORD.search(deck, at, end)
    return following.start() if following else end


def _list_end(deck: str, at: int, name: str) -> int:
    while record := _RECORD.match(deck, at):
        at = record.end()
        if not record[1].strip():
            return at
        if _NEXT_KEYWORD.match(deck, at):
            break
    raise ValueError(f"{CUT_OFF}, or its {name} does not end with a slash on a line of its own")
