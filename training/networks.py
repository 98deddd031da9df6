"""The default models as torch modules, which hold their parameters for training."""

from typing import Any

from nhcsr_fenics.networks.gated import network as gated
from nhcsr_fenics.networks.lifted import network as lifted
from nhcsr_fenics.networks.smooth import network as smooth
from nhcsr_fenics.runtime import installation

installation.load_apart("torch")
import torch  # noqa: E402
from torch import nn  # noqa: E402

__all__ = ["GatedNetwork", "LiftedNetwork", "SmoothNetwork"]


class _Layers(nn.Module):
    """Linear layers under dotted names. Those in `last` start near zero."""

    layers: Any

    def __init__(self, sizes: dict[str, tuple[int, int]], last: list[str]) -> None:
        super().__init__()
        self.layers = nn.ModuleList()
        for name, size in sizes.items():
            *path, leaf = name.split(".")
            parent: nn.Module = self
            for part in path:
                if not hasattr(parent, part):
                    parent.add_module(part, nn.Module())
                parent = parent.get_submodule(part)
            parent.add_module(leaf, nn.Linear(*size))
        with torch.no_grad():
            for name in last:
                for parameter in self.get_submodule(name).parameters():
                    parameter.mul_(0.05)

    @property
    def weights(self) -> dict[str, nn.Parameter]:
        return dict(self.named_parameters())

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device


class LiftedNetwork(_Layers):
    kind = "lifted"

    def __init__(self, width: int = 32, profiles: int = 4) -> None:
        super().__init__(lifted.layers(width, profiles), ["layers.5", "conditioner.4", "profile.1"])
        self.config = {"width": width, "profiles": profiles}


class GatedNetwork(_Layers):
    kind = "gated"

    def __init__(self, dim: int = 2, width: int = 64, depth: int = 3) -> None:
        super().__init__(gated.layers(dim, width, depth), [f"layers.{depth}"])
        self.config = {"dim": dim, "width": width, "depth": depth}


class SmoothNetwork(_Layers):
    kind = "smooth"

    def __init__(self, dim: int, role: str, width: int, depth: int) -> None:
        sizes = smooth.layers(dim, role, width, depth)
        super().__init__(
            sizes, [name for name in (f"layers.{depth}", "context.2") if name in sizes]
        )
        self.config: dict[str, Any] = {"dim": dim, "role": role, "width": width, "depth": depth}
