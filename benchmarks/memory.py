"""The peak of the memory that tensors hold, counted exactly and not read from the process."""

import weakref

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class TensorMemory(TorchDispatchMode):
    """Counts the bytes of every dense tensor that is made while it is active, until that is freed."""

    def __init__(self):
        super().__init__()
        self.sizes = {}
        self.held = self.peak = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        outcome = function(*args, **(kwargs or {}))
        given = {id(storage) for storage in storages_in([args, kwargs])}
        for storage in storages_in(outcome):
            if id(storage) not in given and id(storage) not in self.sizes:
                self.sizes[id(storage)] = storage.nbytes()
                self.held += storage.nbytes()
                weakref.finalize(storage, self._free, id(storage))
        self.peak = max(self.peak, self.held)
        return outcome

    def _free(self, key):
        self.held -= self.sizes.pop(key)


def storages_in(value):
    tensors = [leaf for leaf in tree_leaves(value) if isinstance(leaf, torch.Tensor)]
    return [tensor.untyped_storage() for tensor in tensors if tensor.layout == torch.strided]


def entries_in(state):
    """The numbers in the tensors of a ``state_dict``."""
    return sum(leaf.numel() for leaf in tree_leaves(state) if isinstance(leaf, torch.Tensor))
