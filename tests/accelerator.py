"""A simulated accelerator. Its tensors keep their numbers on the CPU, and every use of them is counted.

Like a real one, it refuses to mix with the host's tensors or to be read by NumPy. Like Apple's, it has no
sparse matrices, and solves triangular systems one at a time. It says nothing of speed.
"""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

CARD = torch.device("lazy", 0)
TRANSFERS = ("_to_copy", "copy_")
# Operators whose result's size or error the host must wait for.
WAITS = (
    "_local_scalar_dense",
    "nonzero",
    "_linalg_eigh",
    "_linalg_check_errors",
    "unique_consecutive",
    "bincount",
)


class OnCard(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, numbers):
        strides = numbers.stride() if numbers.layout == torch.strided else None
        tensor = cls._make_wrapper_subclass(cls, numbers.shape, strides, dtype=numbers.dtype, device=CARD)
        tensor.numbers = numbers
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        raise RuntimeError("a tensor on the card was used outside `with Accelerator()`")

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        assert force, "NumPy cannot read from the card"
        return self.detach().cpu().numpy()


class Accelerator(TorchDispatchMode):
    """Counts kernels launched, waits of the host, bytes across the bus, and products by their dtype.

    It lacks the operators whose names contain any of ``without``, and lists those that it has run.
    """

    def __init__(self, without=()):
        super().__init__()
        self.without = ("sparse", *without)
        self.reset()

    def __enter__(self):
        # So that `torch.tensor` makes its tensor on the CPU and then moves it, and autograd needs no thread.
        torch._C._set_only_lift_cpu_tensors(True)
        torch.autograd.set_multithreading_enabled(False)
        return super().__enter__()

    def __exit__(self, *error):
        torch._C._set_only_lift_cpu_tensors(False)
        torch.autograd.set_multithreading_enabled(True)
        return super().__exit__(*error)

    def reset(self):
        self.launches = self.waits = self.bytes = 0
        self.operators = set()
        self.multiplications = {torch.float32: 0, torch.float64: 0}

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        name = operator.overloadpacket.__name__
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        from_card = any(isinstance(tensor, OnCard) for tensor in tensors)
        to_card = from_card if kwargs.get("device") is None else kwargs["device"].type == CARD.type
        if not from_card and not to_card:
            return operator(*args, **kwargs)

        self.operators.add(name)
        if any(part in name for part in self.without):
            raise NotImplementedError(f"the card has no {name}")
        from_host = [tensor for tensor in tensors if not isinstance(tensor, OnCard)]
        assert name in TRANSFERS or not any(tensor.ndim for tensor in from_host), f"{name} mixes devices"
        plain_args, plain_kwargs = tree_map_only(OnCard, lambda tensor: tensor.numbers, (args, kwargs))
        if "device" in plain_kwargs:
            plain_kwargs["device"] = torch.device("cpu")
        result = operator(*plain_args, **plain_kwargs)

        crosses = name in TRANSFERS and (bool(from_host) or not to_card)
        masked = name.startswith("index") and any(tensor.dtype == torch.bool for tensor in tensors[1:])
        self.waits += crosses or masked or name in WAITS
        self.bytes += result.nbytes if crosses else 0
        self.launches += not (crosses or operator.is_view or "empty" in name)
        if name == "linalg_solve_triangular":
            self.launches += result.shape[:-2].numel() - 1
        if name in ("mm", "mv"):
            self.multiplications[result.dtype] += result.numel() * args[0].shape[-1]
        if plain_args and result is plain_args[0] and not operator.is_view:  # in place
            return args[0]
        return tree_map_only(torch.Tensor, OnCard, result) if to_card else result
