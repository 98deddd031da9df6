"""Which HDF5 files belong to an XDMF export, and how to replace them safely.

An XDMF file is XML that points to arrays, its *heavy data*, in .h5 files beside it. Nothing here
communicates: rank 0 does this work alone.
"""

import itertools
import os
import re
import shutil
import uuid
from pathlib import Path
from xml.sax.saxutils import escape, unescape

from .files import is_replaceable, remove

SUFFIXES = (".xdmf", ".xmf")
_MAX_STEM_BYTES = 230
"""File systems allow 255 bytes in a name, and the step's number and the suffix need some."""


def free_name(path: Path, step: str = "", may_replace: bool = True) -> Path:
    """Name a file for heavy data. Where a name is taken, try `_2`, `_3` and so on.

    Args:
        path: The XDMF file.
        step: What the name has after the stem, such as ".00003".
        may_replace: Whether a file of this export may be in the way. A file of the user's or of
            another export always takes its name.
    """
    numbers = itertools.chain([""], (f"_{k}" for k in itertools.count(2)))
    names = (path.with_name(f"{_stem(path)}{step}{number}.h5") for number in numbers)
    if may_replace:
        claimed = _claimed_by_others(path)
        return next(name for name in names if name not in claimed and is_replaceable(name))
    return next(name for name in names if not os.path.lexists(name))


def remove_orphans(path: Path) -> None:
    """Delete the steps that a killed run wrote, but did not live to enter in its XDMF file."""
    remove(_owned_by(path) - _named_in(path))


def release_names(path: Path, new_xml: Path, heavy_files: dict[Path, Path]) -> set[Path]:
    """Prepare for replacing an export, so that its files can be renamed one after the other.

    If the old XDMF file points to names that the new one uses too, a kill between two renames would
    mix the two exports. So the new export is first put in place with its heavy data under interim
    names. Its final names are then unused, and can be filled in any order.

    Args:
        path: The XDMF file to replace.
        new_xml: The new XDMF file, under its temporary name.
        heavy_files: For each .h5 file that `new_xml` names, the temporary file with its contents.

    Returns:
        The files to delete once the renames are done: old heavy data, and the interim files.
    """
    stale = _owned_by(path) - set(heavy_files)
    if not _named_in(path) & set(heavy_files):
        return stale
    text = new_xml.read_text("utf-8")
    # The old export may itself be an interim one, so these names must be new.
    links = {name: path.with_name(f".{uuid.uuid4().hex[:16]}.h5") for name in heavy_files}
    interim_xml = new_xml.with_suffix(".interim")
    try:
        for name, link in links.items():
            text = text.replace(f">{escape(name.name)}:/", f">{link.name}:/")
            try:
                link.hardlink_to(heavy_files[name])
            except OSError:  # Some file systems have no hard links.
                shutil.copyfile(heavy_files[name], link)
        interim_xml.write_text(text, "utf-8")
        interim_xml.replace(path)
    except BaseException:
        remove({interim_xml, *links.values()} - _named_in(path))
        raise
    return stale | set(links.values())


def _stem(path: Path) -> str:
    """Return the stem of an export's .h5 files: the export's own, where all readers can take it."""
    # A colon ends the file's name in XDMF, and VTK takes a backslash for a folder's separator.
    stem = "".join(c if c.isprintable() and c not in ":\\" else "_" for c in path.stem).lstrip()
    if not stem[:1].isascii():  # VTK's reader strips such leading characters as if they were blank.
        stem = f"_{stem}"
    return stem.encode()[:_MAX_STEM_BYTES].decode(errors="ignore")


def _owned_by(path: Path) -> set[Path]:
    """List an export's heavy data, including any steps that its XDMF file does not name."""
    step_name = re.compile(re.escape(_stem(path)) + r"\.\d{5,}(_\d+)?\.h5")
    steps = {file for file in path.parent.glob("*.h5") if step_name.fullmatch(file.name)}
    return set(filter(is_replaceable, (_named_in(path) | steps) - _claimed_by_others(path)))


def _named_in(path: Path) -> set[Path]:
    """List the .h5 files beside an XDMF file that it points to, or none if it cannot be read."""
    try:
        names = re.findall(r">\s*([^<>/:]+\.h5):/", path.read_text("utf-8", "replace"))
    except OSError:
        return set()
    return {path.with_name(unescape(name)) for name in set(names)}


def _claimed_by_others(path: Path) -> set[Path]:
    """List the heavy data of the folder's other XDMF files whose names could clash with ours."""
    stem = _stem(path)
    claimed: set[Path] = set()
    for other in path.parent.glob("*"):
        is_other_export = other.suffix.lower() in SUFFIXES and other != path
        if is_other_export and (stem.startswith(_stem(other)) or _stem(other).startswith(stem)):
            claimed |= _named_in(other)
    return claimed
