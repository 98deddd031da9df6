"""Which .h5 files belong to an XDMF file, and how they are replaced. All of it is rank 0's work."""

import itertools
import os
import re
import shutil
from pathlib import Path
from xml.sax.saxutils import escape, unescape

from .files import is_replaceable

__all__ = ["SUFFIXES", "bridge", "free_name", "orphans", "owned_by", "remove"]

SUFFIXES = (".xdmf", ".xmf")


def free_name(path: Path, step: str = "", replacing: bool = True) -> Path:
    """Name the heavy data of an export. Pass over a user's file, and another export's."""
    claimed = _claimed_beside(path) if replacing else set()
    for k in itertools.count(1):
        number = f"_{k}" if k > 1 else ""
        name = path.with_name(f"{_stem(path)}{step}{number}.h5")
        if name not in claimed and (
            is_replaceable(name) if replacing else not os.path.lexists(name)
        ):
            return name
    raise AssertionError


def owned_by(path: Path) -> set[Path]:
    """List the heavy data of the export at a path, with any steps that it has lost track of."""
    step = re.compile(re.escape(_stem(path)) + r"\.\d{5,}(_\d+)?\.h5")
    steps = {each for each in _beside(path) if step.fullmatch(each.name)}
    return set(filter(is_replaceable, (_named_in(path) | steps) - _claimed_beside(path)))


def orphans(path: Path) -> set[Path]:
    """List the steps that a run wrote, but that it did not live to enter in the series."""
    return owned_by(path) - _named_in(path)


def bridge(path: Path, xml: Path, heavy: dict[Path, Path]) -> set[Path]:
    """Put the new export at a path, with its heavy data under names that the old one does not use.

    Its own names can then be filled one by one, and whatever interrupts that leaves it whole.

    Args:
        xml: The new XDMF file.
        heavy: For each name in it, the file that is to get that name.

    Returns:
        The files that it has made, which the export needs no longer once it is complete.
    """
    if not _named_in(path) & set(heavy):
        return set()
    text = xml.read_text("utf-8")
    links = {name: file.with_suffix(".kept.h5") for name, file in heavy.items()}
    interim = xml.with_suffix(".kept")
    try:
        for name, link in links.items():
            text = text.replace(f">{escape(name.name)}:/", f">{link.name}:/")
            try:
                link.hardlink_to(heavy[name])
            except OSError:
                shutil.copyfile(heavy[name], link)
        interim.write_text(text, "utf-8")
        interim.replace(path)
    except BaseException:
        remove({interim, *links.values()} - _named_in(path))
        raise
    return set(links.values())


def remove(files: set[Path]) -> None:
    for file in files:
        file.unlink(missing_ok=True)


def _stem(path: Path) -> str:
    # XDMF puts a colon between the file's name and the data set's, and readers trim blanks.
    return path.stem.replace(":", "_").lstrip()


def _beside(path: Path) -> list[Path]:
    try:
        return list(path.parent.iterdir())
    except OSError:
        return []


def _named_in(path: Path) -> set[Path]:
    try:
        names = re.findall(r">\s*([^<>/:]+\.h5):/", path.read_text("utf-8", "replace"))
    except OSError:
        return set()
    return {path.with_name(unescape(name)) for name in set(names)}


def _claimed_beside(path: Path) -> set[Path]:
    """List what the folder's other XDMF files name, of those whose names could clash."""
    ours = _stem(path)
    claimed: set[Path] = set()
    for other in _beside(path):
        theirs = _stem(other)
        alike = ours.startswith(theirs) or theirs.startswith(ours)
        if alike and other.suffix.lower() in SUFFIXES and other != path:
            claimed |= _named_in(other)
    return claimed
