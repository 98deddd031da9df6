"""Count the calls that are right, warned, refused or silently wrong, over drawn problems.

A second table gives the errors of the calls that warned, as multiples of the bar for a right one.

python benchmarks/silence.py [COUNT [FIRST_SEED]]
"""

import collections
import sys
from pathlib import Path

import numpy as np
from tqdm import trange

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support import drawn, drawn_forms
from training.metrics import markdown

VERDICTS = ("right", "warned", "refused", "silently wrong")
CALLS = (*drawn.CALLS, "With the forms, in 2D and 3D, and all that is derived")

count = int(sys.argv[1]) if sys.argv[1:] else 500
first = int(sys.argv[2]) if sys.argv[2:] else 0
counts = collections.Counter()
warned = collections.defaultdict(list)
for seed in trange(first, first + count, disable=None):
    outcomes, names = drawn.outcomes(seed)
    with_derived, label = drawn_forms.outcome(seed)
    labels = [", ".join(names)] * len(outcomes) + [label]
    for call, outcome, what in zip(CALLS, [*outcomes, with_derived], labels, strict=True):
        counts[call, outcome.verdict] += 1
        if outcome.verdict == "warned":
            warned[call].append(outcome.worst)
        if outcome.verdict == "silently wrong":
            name = max(outcome.misfits, key=outcome.misfits.get)
            print(f"seed {seed}, {call}, {what}: {name} at {outcome.worst:.2f} bars", flush=True)
rows = [[call, *(str(counts[call, verdict]) for verdict in VERDICTS)] for call in CALLS]
print(markdown(["Call", *VERDICTS], rows))

rows = []
for call, misfits in warned.items():
    right = sum(misfit < 1 for misfit in misfits)
    spread = [f"{misfit:.3g}" for misfit in np.percentile(misfits, [50, 90, 100])]
    rows.append([call, str(len(misfits)), str(right), *spread])
columns = [
    "Call",
    "Warned",
    "Right all the same",
    "Median error / bar",
    "90th percentile",
    "Largest",
]
print(markdown(columns, rows))
