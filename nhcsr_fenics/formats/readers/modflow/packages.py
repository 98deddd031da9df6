"""The named arrays of one MODFLOW file."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from ....runtime.arrays import Array
from .. import fortran, text
from ..request import CUT_OFF, named_file
from .blocks import Block, split

__all__ = ["Arrays", "Package", "is_version_6"]

Arrays = dict[str, list[Block]]

_NAMES = {
    *("hk", "hani", "vka", "vk", "vani", "vkcb", "ss", "sy", "wetdry", "tran", "hy", "vcont"),
    *("k", "k22", "k33", "kh", "kv", "kx", "ky", "kz", "sf1", "sf2"),
    *("delr", "delc", "botm", "ibound", "strt", "prsity", "porosity"),
}
_SECTION = re.compile(r"^[ \t]*begin[ \t]+(\w+).*", re.IGNORECASE | re.MULTILINE)
_END = re.compile(r"^[ \t]*end\b", re.IGNORECASE | re.MULTILINE)
_NAME = re.compile(
    r"^[ \t]*(?!internal\b)([a-z]\w*)([ \t]+layered)?[ \t]*(?:[#!].*)?$",
    re.IGNORECASE | re.MULTILINE,
)
_COMMENT = re.compile(r"^[ \t]*(?:#|!|//).*", re.MULTILINE)


def is_version_6(content: str) -> bool:
    return bool(re.search(r"(?i)begin[ \t]+griddata", content))


@dataclass
class Package:
    """One file of a model.

    Attributes:
        folders: Where the files that it names are looked for.
        units: The files that the model's name file gives to each unit.
    """

    content: str
    path: Path
    folders: tuple[Path, ...]
    units: dict[int, str]

    def __post_init__(self) -> None:
        self.content = _COMMENT.sub("", self.content)

    def section(self, name: str) -> str:
        """Return the text between MODFLOW 6's BEGIN and END of that name."""
        for begin in _SECTION.finditer(self.content):
            if begin[1].lower() == name:
                end = _END.search(self.content, begin.end())
                if end is None:
                    raise ValueError(f"{CUT_OFF}: {name.upper()} of '{self.path.name}' has no END")
                body = self.content[begin.end() : end.start()]
                if elsewhere := re.fullmatch(r"(?i)\s*open/close\s+(\S+)\s*", body):
                    file = named_file(elsewhere[1].strip("'\""), "OPEN/CLOSE", *self.folders)
                    return text.load(file)
                return body
        return ""

    def settings(self, section: str) -> dict[str, str]:
        lines = [line.lower().split() for line in self.section(section).splitlines()]
        return {words[0]: "".join(words[1:2]) for words in lines if words}

    def blocks(self, content: str | None = None) -> tuple[str, list[Block]]:
        """Return the lines before the first array, and the arrays."""
        head, blocks = split(self.content if content is None else content, self.folders)
        units = [block.unit for block in blocks]
        for k, block in enumerate(blocks):
            name = self.units.get(block.unit or 0)
            if name is not None and Path(name).name.lower() != self.path.name.lower():
                if units.count(block.unit) > 1:
                    raise ValueError(
                        f"several of its arrays share the file '{name}': give each its own"
                    )
                blocks[k] = replace(block, source=name)
        return head, blocks

    def grid_data(self) -> tuple[Arrays, set[str]]:
        """Return MODFLOW 6's arrays, and which of them are layered."""
        parts = _NAME.split(self.section("griddata"))
        names = [name.lower() for name in parts[1::3]]
        arrays = {name: self.blocks(data)[1] for name, data in zip(names, parts[3::3], strict=True)}
        return arrays, {name for name, mark in zip(names, parts[2::3], strict=True) if mark}

    def by_remarks(self) -> Arrays:
        """Sort the arrays by what their control lines call them. One name, "", if nothing does."""
        blocks = self.blocks()[1]
        names = [_called(block.remark) for block in blocks]
        period = len(set(names))
        take_turns = 1 < period < len(names) and names == names[:period] * (len(names) // period)
        called = set(names) - {""}
        if take_turns or (len(called) > 1 and called & _NAMES):
            return _grouped([name or "unnamed" for name in names], blocks)
        return {"".join(called & _NAMES): blocks}

    def by_place(self, beds: list[float]) -> tuple[Arrays, list[str]] | None:
        """Sort the arrays of LPF or UPW by their order, and name the flags that change the medium.

        Returns None if the file does not start as these do.
        """
        head, blocks = self.blocks()
        first, _, rest = head.strip().partition("\n")
        try:
            _, _, parameters = fortran.numbers(" ".join(first.split()[:3]))
            flags = fortran.numbers(re.sub(r"[#!].*|(?<!\S)[A-Za-z].*", "", rest))
        except ValueError:
            return None
        # Each layer has five flags, and three numbers follow if any layer can be wetted.
        layers, surplus = divmod(len(flags), 5)
        if layers and parameters:
            raise ValueError("its arrays are given by parameters: write them out as plain arrays")
        if not layers or surplus not in (0, 3):
            return None
        flags = flags[: 5 * layers].reshape(5, layers)
        differs = {"CHANI": flags[2] != 1, "LAYVKA": flags[3] != 0}
        changes = [name for name, by_layer in differs.items() if by_layer.any()]
        if [_called(block.remark) for block in blocks].count("hk") == layers < len(blocks):
            named = self.by_remarks()
            if len(named.get("vka", ())) == layers:
                return named, changes
        for is_transient in (False, True):
            names = list(_in_order(flags, beds, is_transient))
            if len(names) == len(blocks):
                return _grouped(names, blocks), changes
        raise ValueError(f"{CUT_OFF}, or its {len(blocks)} arrays do not fit its {layers} layers")


def _in_order(flags: Array, beds: list[float], is_transient: bool) -> Iterator[str]:
    """Yield the names of the arrays that LPF's `[flag, layer]` call for."""
    for k, (is_convertible, _, anisotropy, _, wets) in enumerate(flags.T):
        present = {
            "hk": True,
            "hani": anisotropy <= 0,
            "vka": True,
            "ss": is_transient,
            "sy": is_transient and is_convertible,
            "vkcb": any(beds[k : k + 1]),
            "wetdry": wets and is_convertible,
        }
        yield from (name for name, is_there in present.items() if is_there)


def _grouped(names: list[str], blocks: list[Block]) -> Arrays:
    arrays: Arrays = {}
    for name, block in zip(names, blocks, strict=True):
        arrays.setdefault(name, []).append(block)
    return arrays


def _called(remark: str) -> str:
    """Return an array's name from a remark such as "HK layer 2"."""
    words = re.findall(r"(?<![\d.])[a-z][a-z\d]*", remark.lower())
    for word in words:
        for name in (word, word.rstrip("0123456789")):
            if name in _NAMES:
                return name
    return " ".join(word.rstrip("0123456789") for word in words if not word.startswith("layer"))
