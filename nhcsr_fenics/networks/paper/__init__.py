"""`paper`, which is NH-CSR as it was published. Importing this package needs torch."""

from ..device import torch as _import_torch

_import_torch()
