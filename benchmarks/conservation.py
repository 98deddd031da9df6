"""The conservative flux: its errors beside Q1's on the pixels, and its time over `correct`'s.

python benchmarks/conservation.py FOLDER
"""

import math
import statistics
import sys
import warnings
from pathlib import Path

from timing import medium, timed

sys.path.insert(0, str(Path(__file__).parents[1]))
import nhcsr_fenics as nh
from tests.support import extrapolated
from tests.support.plain import FLOW
from training import testing_media
from training.metrics import markdown


def accuracy(name, folder):
    A = extrapolated.named(name, folder)
    expected = extrapolated.reference(A)
    row = [name]
    for r in (math.inf, 1):
        rate, flux, means = extrapolated.errors(A, r, expected)
        row.append(f"{100 * rate:+.2f} / {100 * flux:.2g} / {100 * means:.2g}")
    return row


def cost(name, A, cells, alpha, r):
    """Time both by turns, on a mesh that exists."""
    u_h = nh.solve_coarse(A, cells, f=0.0, dirichlet=FLOW)
    results = [nh.correct(u_h, A, alpha, r=r)]
    first = timed(lambda: nh.flux(results[-1], conservative=True))
    rounds = []
    for _ in range(7):
        correct = timed(lambda: results.append(nh.correct(u_h, A, alpha, r=r)))
        flux = timed(lambda: nh.flux(results[-1], conservative=True))
        rounds.append((flux / correct, 1e3 * flux, 1e3 * correct))
    ratio, flux, correct = map(statistics.median, zip(*rounds, strict=True))
    setting = "default" if r is None else str(r)
    return [name, setting, f"**{ratio:.2f}**", f"{flux:.0f} / {correct:.0f}", f"{1e3 * first:.0f}"]


folder = Path(sys.argv[1])
warnings.filterwarnings("ignore", "with a finite r")
berea = testing_media.scans(folder)["Berea"]
pores = 1.0 * (testing_media.volumes(folder)["Berea"][:64, :64, :64] == 100)
cost("compiling", medium(32, 0), 8, 16, None)
cost("compiling", extrapolated.pores((16, 16, 16)), 4, 4, None)
rows = [
    *(cost("random, 128², alpha 16", medium(128, 0), 32, 16, r) for r in (None, math.inf)),
    *(cost("Berea, 400² on 512² cells", berea, 32, 16, r) for r in (None, math.inf)),
    cost("Berea's pores, 64³", pores, 16, 4, math.inf),
]
print(markdown(["Medium", "r", "Ratio", "Flux / correct, ms", "First on its mesh, ms"], rows))
rows = [accuracy(name, folder) for name in (*extrapolated.GENERATED, *extrapolated.SCANS)]
print(markdown(["Medium", "`r=math.inf`", "Q1 on the pixels"], rows))
