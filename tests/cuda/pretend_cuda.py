"""A pretend CUDA GPU, whose tensors say ``cuda:0`` and compute on the CPU.

It takes every ``device.type == "cuda"`` branch, CUDA's autocast, the gradient scaler and
Lightning's CUDA accelerator. Like a GPU, it refuses mixed devices, ``.numpy()``, a CPU's generator
and use after a fork. It counts device operations, and the places where the host would have to
wait. It says nothing about CUDA's libraries or about speed.

It relies on private names of the torch in ``constraints.txt``. ``conftest.py`` loads ``guard.cpp``
first, which must happen before torch is imported.
"""

import contextlib
import os
import sys
import types
from collections import Counter
from dataclasses import dataclass, field

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map

aten = torch.ops.aten
GPU, CPU = torch.device("cuda", 0), torch.device("cpu")
PROCESS = os.getpid()
INDEXING = {
    aten.index.Tensor,
    aten.index_put.default,
    aten.index_put_.default,
    aten._index_put_impl_.default,
}
SYNCING = {"_local_scalar_dense", "nonzero", "masked_select", "_unique2", "equal", "allclose"}
SYNCING |= {"_linalg_eigh", "_linalg_check_errors", "bincount", "is_nonzero"}
#: Tensor cores add these up in float32.
PRODUCTS = {"convolution", "convolution_backward", "mm", "addmm", "addmm_", "bmm"}
#: Which of a product's arguments are its factors, if not the first two.
FACTORS = {"convolution_backward": (0, 3), "addmm": (1, 3), "addmm_": (1, 3)}


@dataclass
class Counts:
    """`syncs` counts each wait of the host by the line of somnotorch that caused it."""

    operations: int = 0
    syncs: Counter = field(default_factory=Counter)


counts = Counts()


@contextlib.contextmanager
def counting():
    global counts
    outer, counts = counts, Counts()
    try:
        yield counts
    finally:
        outer.operations += counts.operations
        counts = outer


def note_sync():
    frame = sys._getframe(1)
    while frame and "/somnotorch/" not in frame.f_code.co_filename:
        frame = frame.f_back
    file = frame.f_code.co_filename.rpartition("/somnotorch/")[2] if frame else "elsewhere"
    counts.syncs[f"{file}:{frame.f_lineno if frame else 0}"] += 1


class Cuda(torch.Tensor):
    """Wraps the CPU tensor `inner`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, inner):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls,
            inner.shape,
            strides=inner.stride(),
            storage_offset=inner.storage_offset(),
            dtype=inner.dtype,
            device=GPU,
        )
        tensor.inner = inner
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return dispatch(operation, args, kwargs or {})

    def __repr__(self):
        return f"Cuda({self.inner!r})"

    def __format__(self, spec):
        return format(self.item(), spec) if self.ndim == 0 else repr(self)

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        copy = self.detach().clone()
        is_parameter = isinstance(self, torch.nn.Parameter)
        return torch.nn.Parameter(copy, self.requires_grad) if is_parameter else copy

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError("can't convert cuda:0 device type tensor to numpy.")
        return self.detach().cpu().numpy()


def is_on_host(value):
    return isinstance(value, torch.Tensor) and not isinstance(value, Cuda)


def dispatch(operation, args, kwargs):
    values = tree_leaves((args, kwargs))
    on_gpu = [value for value in values if isinstance(value, Cuda)]
    target = kwargs.get("device")
    if not on_gpu and (target is None or target.type != "cuda"):
        return operation(*args, **kwargs)
    name = operation.overloadpacket.__name__
    refuse_as_a_gpu_would(operation, args, kwargs, values)
    if makes_the_host_wait(operation, args, kwargs, values):
        note_sync()
    if not operation.is_view and not name.startswith(("empty", "new_empty", "_unsafe_view")):
        counts.operations += 1

    unwrapped = tree_map(lambda v: v.inner if isinstance(v, Cuda) else v, (args, kwargs))
    if target is not None:
        unwrapped[1]["device"] = CPU
    result = compute(operation, *unwrapped)
    if target is not None and target.type != "cuda":
        return result
    if operation is aten.copy_.default:
        return args[0]
    written = {id(v.inner): v for v in on_gpu} if operation._schema.is_mutable else {}

    def wrap(value):
        if not isinstance(value, torch.Tensor):
            return value
        return written[id(value)] if id(value) in written else Cuda(value)

    result = tree_map(wrap, result)
    if torch.Tag.inplace_view in operation.tags:
        return return_and_correct_aliasing(operation, args, kwargs, result)
    return result


def refuse_as_a_gpu_would(operation, args, kwargs, values):
    name = operation.overloadpacket.__name__
    if os.getpid() != PROCESS:
        raise RuntimeError("Cannot re-initialize CUDA in forked subprocess.")
    if kwargs.get("generator") is not None:
        raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
    if name in ("mm", "bmm", "addmm", "mv", "dot") and not (
        args[0].is_floating_point() or args[0].is_complex()
    ):
        raise RuntimeError(f'"{name}_cuda" not implemented for {args[0].dtype}')
    if operation is aten.copy_.default or kwargs.get("device") is not None:
        return
    if operation in INDEXING and isinstance(args[0], Cuda):
        values = args[2:3]  # an index may be on the host, but what is stored may not
    writes_to_host = operation._schema.is_mutable and is_on_host(args[0])
    if writes_to_host or any(is_on_host(value) and value.ndim for value in values):
        raise RuntimeError(f"Expected all tensors to be on the same device! ({operation})")


def makes_the_host_wait(operation, args, kwargs, values):
    if operation is aten.copy_.default:
        return any(map(is_on_host, values))
    if operation is aten._to_copy.default:
        target = kwargs.get("device") or args[0].device
        return target.type != args[0].device.type and not kwargs.get("non_blocking")
    if operation in INDEXING:
        indices = [index for index in args[1] if index is not None]
        return any(index.dtype == torch.bool or is_on_host(index) for index in indices)
    return operation.overloadpacket.__name__ in SYNCING


def compute(operation, args, kwargs):
    """Run an operation on the CPU, also in the forms that only CUDA has."""
    name = operation.overloadpacket.__name__
    if name == "_conj":
        return args[0].conj_physical()
    if name in ("_softmax", "_log_softmax") and args[2]:  # half precision in, single out
        return operation(args[0].float(), args[1], False)
    if name in ("_softmax_backward_data", "_log_softmax_backward_data"):
        return operation(*args[:3], args[0].dtype).to(args[3])
    if name in PRODUCTS and args[0].dtype == torch.float32 and takes_tf32(name):
        first, last = FACTORS.get(name, (0, 2))
        args = (*args[:first], *map(as_tf32, args[first:last]), *args[last:])
    if name in PRODUCTS and args[0].dtype in (torch.float16, torch.bfloat16):
        if len({value.dtype for value in args if isinstance(value, torch.Tensor)}) > 1:
            raise RuntimeError(f"{operation}: mixed dtypes")
        result = operation(*cast(args, torch.float32), **kwargs)
        return cast(result, args[0].dtype)
    return operation(*args, **kwargs)


def takes_tf32(name):
    """By default convolutions do, and products of matrices do not."""
    is_convolution = name.startswith("convolution")
    backend = torch.backends.cudnn.conv if is_convolution else torch.backends.cuda.matmul
    return backend.fp32_precision == "tf32"


def as_tf32(values):
    """From Ampere on, tensor cores keep ten bits of each mantissa."""
    return ((values.view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def cast(values, dtype):
    return tree_map(lambda v: v.to(dtype) if isinstance(v, torch.Tensor) else v, values)


class Creating(TorchDispatchMode):
    """While this mode is on, tensors can be made on the pretend GPU and moved there."""

    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return dispatch(operation, args, kwargs or {})


def pinned(tensor, device=None):
    if not tensor.is_cpu:
        raise RuntimeError("cannot pin a CUDA tensor: only dense CPU tensors can be pinned")
    return tensor.clone()


def recurrent_on_the_cpu(module, inputs):
    """CUDA's LSTM or GRU is one operation of cuDNN, which the CPU does not have."""
    weights = [weight.cpu() for weight in module._flat_weights]
    layers = module.num_layers * (1 + module.bidirectional)
    state = torch.zeros(layers, inputs.shape[0 if module.batch_first else 1], module.hidden_size)
    settings = (module.bias, module.num_layers, module.dropout, module.training)
    settings += (module.bidirectional, module.batch_first)
    if isinstance(module, torch.nn.LSTM):
        outputs = torch._VF.lstm(inputs.float().cpu(), (state, state), weights, *settings)[0]
    else:
        outputs = torch._VF.gru(inputs.float().cpu(), state, weights, *settings)[0]
    return outputs.to(inputs.device), None


def install():
    """Make torch report one GPU, for the rest of this process."""
    import pytorch_lightning  # noqa: F401, since it must see torch as it is

    def nothing(*args, **kwargs):
        pass

    cuda = torch.cuda
    for name in ("_lazy_init", "set_device", "empty_cache", "synchronize", "manual_seed_all"):
        setattr(cuda, name, nothing)
    cuda.set_rng_state = cuda.set_rng_state_all = torch.accelerator.set_device_index = nothing
    cuda.get_rng_state, cuda.get_rng_state_all = lambda *_: torch.zeros(1), list
    cuda.is_available = cuda.is_bf16_supported = lambda *_, **__: True
    cuda.is_current_stream_capturing = lambda: False
    cuda.device_count = lambda: 1
    cuda.current_device = torch.accelerator.current_device_index = lambda: 0
    cuda.device = cuda.device_of = lambda *_: contextlib.nullcontext()
    properties = types.SimpleNamespace(name="pretend", total_memory=2**34, major=8, minor=0)
    cuda.get_device_properties = lambda *_: properties
    cuda.get_device_name = lambda *_: properties.name
    cuda.get_device_capability = lambda *_: (properties.major, properties.minor)

    torch.Tensor.pin_memory = pinned
    torch.nn.LSTM.forward = torch.nn.GRU.forward = recurrent_on_the_cpu
    # A view of a wrapped tensor cannot be made in inference mode.
    torch.inference_mode = lambda mode=True: torch.no_grad() if mode else contextlib.nullcontext()
    torch._C._set_only_lift_cpu_tensors(True)
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    torch.autograd.set_multithreading_enabled(False)
