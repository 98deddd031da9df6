"""The library's messages in the command's words."""

import itertools
import re

__all__ = ["in_flags"]

_PHRASES = {
    "phases={value: A, ...}": "--phases GREY=A,...",
    "phases={40: 1.0, 200: 0.0}": "--phases 40=1,200=0",
    "phases=(dark, bright)": "--phases DARK,BRIGHT",
    "threshold=128, phases=(100.0, 1.0)": "--threshold 128 --phases 100,1",
    "(ny, nx) or (nz, ny, nx)": "NY,NX or NZ,NY,NX",
    "(nz, ny, nx)": "NZ,NY,NX",
    "volume=True": "--volume",
    "stored=True": "--stored",
    "stored=False": "--no-stored",
    "r=math.inf": "--exact",
    "the mask of `read_scan`": "--mask",
    "an array as mask=": "a file as --mask",
    "key=[": "--tensor [",
}
_START = r"(?<![\w/'-])"
"""Not within a name or a path."""
_FLAG = re.compile(
    _START + r"(phases|threshold|key|index|decimal|shape|dtype|stored|tol|alpha|cells|model|"
    r"device|size)="
)
_WORDS = {
    "a": "the equation",
    "L": "the load",
    "F": "the equation",
    "f": "the source",
    "r": "a resolution of ",
    "bcs": "the boundary data",
    "replace": "finer data",
    "point_sources": "a well",
}
"""For the arguments that have no flag."""
_LACKING = re.compile(_START + f"({'|'.join(_WORDS)})=")
_CLAUSE = re.compile(r"(?=[.:;] |, or )")


def in_flags(message: object) -> str:
    """Make one line, with flags for arguments, and without the advice that no flag can follow."""
    text = " ".join(str(message).split())
    for phrase, flags in _PHRASES.items():
        text = text.replace(phrase, flags)
    text = re.sub(_START + r"pixel_size\b=?", "--pixel-size ", text)
    text = _FLAG.sub(r"--\1 ", text)
    cause, *clauses = _CLAUSE.split(text)
    text = cause + "".join(itertools.filterfalse(_is_vain, clauses))
    text = _LACKING.sub(lambda found: _WORDS[found[1]], text)
    return re.sub(r" +([ ,.:;](?= |$))", r"\1", " ".join(text.split()))


def _is_vain(clause: str) -> bool:
    """Tell whether a clause advises an argument that has no flag."""
    return bool(re.search(r"\b([Pp]ass|give|With)\b", clause) and _LACKING.search(clause))
