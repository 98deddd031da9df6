"""Count the calls that are right, warned, refused or silently wrong, over drawn problems.

python benchmarks/silence.py [COUNT]
"""

import collections
import sys
from pathlib import Path

from tqdm import trange

sys.path.insert(0, str(Path(__file__).parents[1]))
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from drawn import CALLS, outcomes

from training.metrics import markdown

KINDS = ("right", "warned", "refused", "silently wrong")
counts = collections.Counter()
for seed in trange(int(sys.argv[1]) if sys.argv[1:] else 500, disable=None):
    found, drawn = outcomes(seed)
    counts.update(zip(CALLS, found, strict=True))
    if "silently wrong" in found:
        print(f"seed {seed}, {', '.join(drawn)}: {found}", flush=True)
print(
    markdown(
        ["Call", *KINDS], [[call, *(str(counts[call, kind]) for kind in KINDS)] for call in CALLS]
    )
)
