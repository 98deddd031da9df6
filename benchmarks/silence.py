"""Count the calls that are right, warned, refused or silently wrong, over drawn problems.

python benchmarks/silence.py [COUNT [FIRST_SEED]]
"""

import collections
import sys
from pathlib import Path

from tqdm import trange

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support import drawn, drawn_forms
from training.metrics import markdown

VERDICTS = ("right", "warned", "refused", "silently wrong")
CALLS = (*drawn.CALLS, "With the forms, in 2D and 3D, and all that is derived")

count = int(sys.argv[1]) if sys.argv[1:] else 500
first = int(sys.argv[2]) if sys.argv[2:] else 0
counts = collections.Counter()
for seed in trange(first, first + count, disable=None):
    found, terms = drawn.outcomes(seed)
    verdict, what = drawn_forms.outcome(seed)
    counts.update(zip(CALLS, [*found, verdict], strict=True))
    if "silently wrong" in found:
        print(f"seed {seed}, {', '.join(terms)}: {found}", flush=True)
    if verdict == "silently wrong":
        print(f"seed {seed}, {what}", flush=True)
rows = [[call, *(str(counts[call, verdict]) for verdict in VERDICTS)] for call in CALLS]
print(markdown(["Call", *VERDICTS], rows))
