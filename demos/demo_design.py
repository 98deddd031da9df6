"""Design a two-phase microstructure that has a given conductivity tensor, with a torch optimiser.

python demos/demo_design.py

The good conductor fills the voxels in which a smooth level-set function is positive. That step has
no derivative, so the gradient is passed on as if it were a sigmoid (a straight-through estimator).
"""

from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import nhcsr_fenics as nh

VOXELS = 24
POOR, GOOD = 1.0, 20.0
target = torch.diag(torch.tensor([8.0, 6.0, 4.0]))  # Along x, y and z.
scales = torch.outer(target.diag(), target.diag()).sqrt()


def microstructure(controls):
    """Interpolate a coarse grid of controls to the level set, and return A on the voxels."""
    level = torch.nn.functional.interpolate(controls[None, None], (VOXELS,) * 3, mode="trilinear")
    soft = torch.sigmoid(10 * level[0, 0])
    share = (soft > 0.5) + (soft - soft.detach())
    return POOR * (GOOD / POOR) ** share


torch.manual_seed(1)
controls = torch.randn(6, 6, 6, requires_grad=True)
first = microstructure(controls).detach()
optimiser = torch.optim.Adam([controls], lr=0.1, betas=(0.7, 0.9))
schedule = torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.97)
history = []
for _ in range(150):
    A = microstructure(controls)
    K = nh.effective_conductivity(A)
    history.append(K.detach().diag().tolist())
    misfit = (K - target) / scales
    if misfit.abs().max() < 0.005:
        break
    optimiser.zero_grad()
    misfit.square().sum().backward()
    optimiser.step()
    schedule.step()

design = A.detach().numpy()
print(f"after {len(history)} steps, {np.mean(design == GOOD):.0%} of the voxels conduct well")
print(f"the largest misfit is {misfit.abs().max():.2%}, and the conductivity is")
print(np.array2string(K.detach().numpy(), precision=3, suppress_small=True))
Path("out").mkdir(exist_ok=True)
np.save("out/design.npy", design)

figure = Figure(figsize=(12, 4), layout="constrained")
for place, (title, values) in enumerate([("Start", first.numpy()), ("Design", design)], 1):
    axes = figure.add_subplot(1, 3, place, projection="3d")
    axes.voxels(values.T == GOOD, facecolors="goldenrod")
    axes.set(title=title, xlabel="x", ylabel="y", zlabel="z")
    axes.set_box_aspect((1, 1, 1), zoom=0.9)
    axes.set(xticks=[0, VOXELS], yticks=[0, VOXELS], zticks=[0, VOXELS])
axes = figure.add_subplot(1, 3, 3, xlabel="Step", ylabel="Conductivity", ylim=(2, 9))
axes.plot(history, label=["along x", "along y", "along z"])
axes.hlines(target.diag(), 0, len(history), "grey", "dotted", label="target")
axes.legend(loc="lower right", ncols=2)
figure.savefig("out/design.png", dpi=110)
