"""Counting, on any device, the operations at which a host would wait for its GPU."""

from collections import Counter
from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

WAITS = ("_local_scalar_dense", "nonzero", "equal", "is_nonzero", "_linalg_check_errors", "_linalg_svd", "_linalg_eigh")
# Inference mode shows the composite operators instead.
WAITS += ("item", "linalg_eigh", "linalg_svd", "linalg_cholesky", "linalg_solve", "linalg_inv", "linalg_lstsq")


def is_upload(name, args):
    """Whether a torch function copies Python's numbers to the device, as values or as an index."""
    if name in ("__getitem__", "__setitem__"):
        return any(isinstance(part, list) for part in (args[1] if isinstance(args[1], tuple) else args[1:2]))
    return name in ("tensor", "new_tensor") or (name == "as_tensor" and not isinstance(args[0], torch.Tensor))


@contextmanager
def counting_waits(uploads=False):
    """It counts reads from the device, and with `uploads` also copies to it."""
    counts = Counter()

    class Operators(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            name = func.overloadpacket.__name__
            masked = name.startswith("index") and any(
                getattr(a, "dtype", 0) == torch.bool for a in tree_leaves(args[1:2])
            )
            counts[name] += name in WAITS or masked
            return func(*args, **(kwargs or {}))

    class Copies(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            name = getattr(func, "__name__", "")
            counts[name] += name in ("tolist", "cpu", "numpy", "__array__") or (uploads and is_upload(name, args))
            return func(*args, **(kwargs or {}))

    with Operators(), Copies():
        yield counts
