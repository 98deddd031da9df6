"""Reword the library's errors and warnings, which name Python arguments, to name flags."""

import itertools
import re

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
"""Phrases whose form on the command line no rule can derive."""
_WORD_START = r"(?<![\w/'-])"
"""Matches where the text before is not part of a name or a path."""
_FLAG_NAMES = "phases|threshold|key|index|decimal|shape|dtype|stored|tol|alpha|cells|model|device"
_WITH_FLAG = re.compile(f"{_WORD_START}({_FLAG_NAMES}|size|section)=")
_DESCRIPTIONS = {
    "a": "the equation",
    "L": "the load",
    "F": "the equation",
    "f": "the source",
    "r": "a resolution of ",
    "bcs": "the boundary data",
    "replace": "finer data",
    "point_sources": "a well",
}
"""What to call the arguments that have no flag."""
_WITHOUT_FLAG = re.compile(f"{_WORD_START}({'|'.join(_DESCRIPTIONS)})=")
_CLAUSE_START = re.compile(r"(?=[.:;] |, or )")


def in_flags(message: object) -> str:
    """Return a message as one line, with `--tol ` for `tol=` and so on.

    Advice to pass an argument that has no flag is left out, since the user could not follow it.
    """
    text = " ".join(str(message).split())
    for phrase, flags in _PHRASES.items():
        text = text.replace(phrase, flags)
    text = re.sub(_WORD_START + r"pixel_size\b=?", "--pixel-size ", text)
    text = re.sub(_WORD_START + r"pixels='(\w+)'", r"--pixels \1", text)
    text = _WITH_FLAG.sub(r"--\1 ", text)
    cause, *clauses = _CLAUSE_START.split(text)
    text = cause + "".join(itertools.filterfalse(_advises_missing_flag, clauses))
    text = _WITHOUT_FLAG.sub(lambda match: _DESCRIPTIONS[match[1]], text)
    # The replacements can leave a blank in front of a punctuation mark.
    return re.sub(r" +([ ,.:;](?= |$))", r"\1", " ".join(text.split()))


def _advises_missing_flag(clause: str) -> bool:
    """Tell whether a clause advises the user to pass an argument that has no flag."""
    return bool(re.search(r"\b([Pp]ass|give|With)\b", clause) and _WITHOUT_FLAG.search(clause))
