"""The experiments' methods and test media. Each run is trained and each score taken once."""

import functools
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nhcsr_fenics.runtime.arrays import Array

from .. import metrics, solves, testing_media
from . import methods

LABELS = {
    "coarse": "Coarse solution",
    "bicubic": "Bicubic",
    "rescaled": "Coarse x a constant",
    "pixel grid": "Q1 on the pixel grid",
    "lifted": "`lifted`",
    "paper": "`paper`, shipped",
    "nhcsr": "NH-CSR",
    "metasr": "Meta-SR",
    "liif": "LIIF",
    "lte": "LTE",
    "lit": "LIT",
    "plain": "Plain offsets",
    "sinusoid": "Sinusoid",
    "ipe": "IPE",
    "lte-encoding": "LTE encoding",
    "single-l1": "Single scale, L1",
    "single": "Single scale, L1 + cosine",
    "multi-l1": "Multiscale, L1",
    "no-a": "Without A",
    "swin": "Swin encoder",
    "idm": "IDM",
    "random-only": "NH-CSR, on random media alone",
}
RIVALS = ["metasr", "liif", "lte", "lit", "idm"]
ENCODINGS = ["plain", "sinusoid", "ipe", "lte-encoding"]
_SEEDS = dict.fromkeys([*RIVALS, *ENCODINGS, "nhcsr", "multi-l1"], 2)
"""Other runs have one."""


@dataclass(eq=False)
class Study:
    """Where data and runs are, how long a run is, and how many random media are tested."""

    data: Path
    runs: Path
    steps: int
    count: int
    scans: Path | None

    def __post_init__(self) -> None:
        self.media = testing_media.paper_media(self.count)
        self.media |= testing_media.crops(self.scans) if self.scans else {}
        self.problem, self._fixed = functools.cache(self._problem), functools.cache(self._measure)

    def checkpoint(self, name: str) -> Path:
        return methods.trained(name, self.data, self.runs, self.steps)

    def method(self, name: str) -> methods.Method:
        if name in methods.FIXED:
            return methods.FIXED[name]
        return methods.learned(methods.network(name if name == "paper" else self.checkpoint(name)))

    def by_seed(self, name: str, family: str, alpha: int) -> dict[str, Array]:
        """Each metric for each of a method's seeds."""
        runs = [name, *(f"{name}.{seed}" for seed in range(1, _SEEDS.get(name, 1)))]
        found = [self._scores(run, family, alpha) for run in runs]
        return {metric: np.array([one[metric] for one in found]) for metric in found[0]}

    def _problem(self, family: str, index: int, alpha: int) -> tuple[Array, Array, Array]:
        """A, the coarse solution and the reference."""
        A = self.media[family][index]
        return (
            A,
            solves.coarse(A, 32),
            metrics.resample(solves.reference(A, -(-alpha // 4)), 32 * alpha),
        )

    def _scores(self, name: str, family: str, alpha: int) -> dict[str, float]:
        """A run's are kept beside its checkpoint, so that a table goes on where it stopped."""
        if name in methods.FIXED or name == "paper":
            return self._fixed(name, family, alpha)
        path = self.checkpoint(name).with_suffix(".json")
        known = json.loads(path.read_text()) if path.exists() else {}
        if (key := f"{len(self.media[family])} {family} at {alpha}") not in known:
            known[key] = self._measure(name, family, alpha)
            (partial := path.with_suffix(".partial")).write_text(json.dumps(known))
            partial.replace(path)
        return known[key]

    def _measure(self, name: str, family: str, alpha: int) -> dict[str, float]:
        """Each metric's mean over a family. Beyond alpha 16, over its first two media."""
        method, found = self.method(name), []
        for index in range(len(self.media[family]))[: None if alpha <= 16 else 2]:
            A, coarse, reference = self.problem(family, index, alpha)
            found.append(metrics.all_metrics(method(A, coarse, 32 * alpha), reference, A))
        return {metric: float(np.mean([one[metric] for one in found])) for metric in found[0]}
