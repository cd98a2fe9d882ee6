"""A simulated GPU. Its tensors are labelled "meta" and keep their data on the host.

As on a real one, mixing its tensors with the host's is an error, and so is asking NumPy for one. As on Apple's,
so is float64, and so are the operations that torch 2.6 lacks there. As on NVIDIA's, products are rounded to TF32 if
torch's flags allow it, and deterministic mode refuses some operations. It notes every operation for which the host
would have to wait, and counts the bytes that cross.
"""

import os
import sys
import traceback
from contextlib import nullcontext
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from unittest.mock import patch

import pytest
import torch
from packaging.version import Version
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

import gpumaps

DEVICE, HOST = torch.device("meta"), torch.device("cpu")
PACKAGE = f"{Path(gpumaps.__file__).parent}{os.sep}"
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
WAITING = {
    *("_local_scalar_dense", "item", "is_nonzero", "equal", "allclose", "nonzero", "masked_select", "bincount"),
    *("_unique2", "unique_dim", "unique_consecutive", "_linalg_check_errors", "_linalg_eigh", "_linalg_svd"),
}
ABSENT_ON_MPS = {
    *("kthvalue", "logspace", "cummax", "cummin", "_cummax_helper", "_cummin_helper", "index_copy", "index_copy_"),
    *("linalg_cholesky_ex", "cholesky_inverse", "cholesky_solve", "linalg_qr", "_linalg_eigh", "_linalg_svd"),
    *("mode", "nanmedian", "index_reduce", "index_reduce_", "put", "put_", "take", "unique_dim", "_cdist_backward"),
}
PRODUCTS = {"mm", "bmm", "addmm", "addmm_", "baddbmm", "baddbmm_", "_euclidean_dist"}
CONVOLUTIONS = {"convolution", "convolution_backward"}
NEVER_DETERMINISTIC = {
    *("kthvalue", "histc", "put", "put_", "nll_loss2d_forward", "_adaptive_avg_pool2d_backward"),
    *("adaptive_max_pool2d_backward", "upsample_bilinear2d_backward", "reflection_pad2d_backward"),
    "grid_sampler_2d_backward",
}


def is_deterministic(func, args):
    """On CUDA, in every torch that we accept, by the documentation of `torch.use_deterministic_algorithms`."""
    name = func.overloadpacket.__name__
    if name in ("median", "nanmedian"):
        return len(args) == 1
    if name in ("cumsum", "cumsum_"):
        return not args[0].is_floating_point()
    if name == "bincount":
        return len(args) < 2 or args[1] is None
    if name in ("scatter_reduce", "scatter_reduce_"):
        return args[4] != "prod"
    if name in PRODUCTS or name in ("mv", "addmv"):
        return os.environ.get("CUBLAS_WORKSPACE_CONFIG") in (":4096:8", ":16:8")
    return name not in NEVER_DETERMINISTIC


def allows_tf32(name):
    backends = torch.backends
    if not hasattr(backends, "fp32_precision"):
        return (backends.cuda.matmul if name in PRODUCTS else backends.cudnn).allow_tf32
    return (backends.cuda.matmul if name in PRODUCTS else backends.cudnn.conv).fp32_precision == "tf32"


def as_tf32(tensor):
    """Rounded to 10 bits after the point."""
    return (
        ((tensor.view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32) if tensor.dtype == torch.float32 else tensor
    )


def each_tensor(function, nested):
    if isinstance(nested, torch.Tensor):
        return function(nested)
    if isinstance(nested, (list, tuple)):
        parts = [each_tensor(function, part) for part in nested]
        return parts if isinstance(nested, list) else tuple(parts)
    if isinstance(nested, dict):
        return {key: each_tensor(function, part) for key, part in nested.items()}
    return nested


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        is_usual = held.is_inference() == torch.is_inference_mode_enabled()
        with nullcontext() if is_usual else torch.inference_mode(held.is_inference()):
            tensor = torch.Tensor._make_wrapper_subclass(cls, held.shape, device=DEVICE, **layout)
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"OnDevice({self.held})"

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise RuntimeError("A tensor of the simulated device was used outside its block.")


class Simulator(TorchDispatchMode):
    """Within ``with simulator:``, `device` works, and `waits` lists where the host had to wait for it."""

    device = DEVICE

    def __init__(self):
        super().__init__()
        self.waits, self.largest = [], 0
        self.uploaded = self.downloaded = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        tensors = []
        each_tensor(tensors.append, (args, kwargs))
        from_device = any(tensor.is_meta for tensor in tensors)
        to_device = kwargs["device"].type == "meta" if kwargs.get("device") else from_device
        if name == "copy_":
            to_device = args[0].is_meta
        if not from_device and not to_device:
            return func(*args, **kwargs)
        self._refuse(func, args)
        self._inspect(name, args, kwargs, tensors, to_device)
        held_args, held_kwargs = each_tensor(lambda x: getattr(x, "held", x), (args, kwargs))
        if kwargs.get("device"):
            held_kwargs["device"] = HOST
        if name in PRODUCTS | CONVOLUTIONS and allows_tf32(name):
            added = int("add" in name)  # What a product is added to keeps its bits.
            held_args = (*held_args[:added], *each_tensor(as_tf32, held_args[added:]))
        result = func(*held_args, **held_kwargs)
        if not to_device:
            return result
        result = each_tensor(self._place, result)
        if result is None or not (func.is_view or func._schema.is_mutable):
            return result
        return return_and_correct_aliasing(func, args, kwargs, result)

    def note_wait(self, name):
        ours = (
            frame for frame, _ in traceback.walk_stack(sys._getframe()) if frame.f_code.co_filename.startswith(PACKAGE)
        )
        if (frame := next(ours, None)) is None:
            self.waits.append(name)
        elif frame.f_code.co_name != "upload":  # On CUDA it copies from pinned memory, without waiting.
            self.waits.append(f"{name} at {frame.f_code.co_filename}:{frame.f_lineno}")

    def _place(self, held):
        if held.dtype in (torch.float64, torch.complex128):
            raise TypeError("The simulated device has no float64.")
        self.largest = max(self.largest, held.untyped_storage().nbytes())
        return OnDevice(held)

    def _refuse(self, func, args):
        if func.overloadpacket.__name__ in ABSENT_ON_MPS:
            raise NotImplementedError(f"{func} is not implemented on the simulated device, as on mps.")
        if torch.are_deterministic_algorithms_enabled() and not is_deterministic(func, args):
            raise RuntimeError(f"{func} does not have a deterministic implementation on CUDA.")

    def _inspect(self, name, args, kwargs, tensors, to_device):
        copying = name in ("_to_copy", "copy_")
        indices = [index for index in args[1] if index is not None] if name in INDEXING and args[0].is_meta else []
        strays = [t for t in tensors if not t.is_meta and t.ndim and not any(t is index for index in indices)]
        if strays and not copying:
            raise RuntimeError(f"{name} expected all tensors on one device, but one of shape {strays[0].shape} is not.")
        if copying and not to_device:
            self.downloaded += sum(t.nbytes for t in tensors if t.is_meta)
        elif copying:
            self.uploaded += sum(t.nbytes for t in tensors if not t.is_meta)
        masked = any(index.dtype == torch.bool for index in indices) and (name == "index" or args[2].ndim > 0)
        unsized = name == "repeat_interleave" and kwargs.get("output_size") is None
        if name in WAITING or masked or unsized or (copying and not to_device):
            self.note_wait(name)
        elif copying and any(not t.is_meta and t.ndim for t in tensors):
            self.note_wait("blocking upload")


class Conversions(TorchFunctionMode):
    """What torch does for the device "meta" without dispatching."""

    def __init__(self, simulator):
        super().__init__()
        self.simulator = simulator

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func in (torch.tensor, torch.as_tensor) and torch.device(kwargs.get("device") or HOST) == DEVICE:
            return func(*args, **{**kwargs, "device": HOST}).to(DEVICE)
        if args and isinstance(args[0], OnDevice):
            if func is torch.Tensor.tolist:
                return args[0].cpu().tolist()
            if func is torch.Tensor.new_tensor:
                return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(DEVICE)
            if func in (torch.Tensor.__getitem__, torch.Tensor.__setitem__):
                index = args[1] if isinstance(args[1], tuple) else (args[1],)
                listed = [isinstance(part, list) or type(part).__name__ == "ndarray" for part in index]
                index = tuple(torch.as_tensor(p) if is_list else p for p, is_list in zip(index, listed, strict=True))
                values = [torch.tensor(v, dtype=args[0].dtype) if isinstance(v, int | float) else v for v in args[2:]]
                return func(args[0], index, *values)
        return func(*args, **kwargs)


@pytest.fixture
def simulator():
    """The simulated GPU, switched on for the whole test."""
    with Simulator() as simulated, Conversions(simulated):
        yield simulated


@pytest.fixture(scope="module", autouse=True)
def quick_interpreter():
    """Triton's interpreter patches the whole language again at each call within a kernel. Once a module is enough."""
    if not find_spec("triton"):
        yield
        return
    from triton.runtime.interpreter import InterpretedFunction

    call, patched = InterpretedFunction.__call__, set()

    def quick_call(function, *args, **kwargs):
        if function.fn.__module__ in patched:
            return function.rewrite()(*args, **kwargs)
        patched.add(function.fn.__module__)
        return call(function, *args, **kwargs)

    def cannot_run(*args, **kwargs):
        pytest.skip("Before 3.7, Triton's interpreter fails with NumPy 2.4 or later. The kernels still compile.")

    is_broken = Version(version("triton")) < Version("3.7") and Version(version("numpy")) >= Version("2.4")
    with patch.multiple(InterpretedFunction, __call__=quick_call, **({"run": cannot_run} if is_broken else {})):
        yield


def remembered(function):
    """`function` of Triton's types, which go by their names as not all of them can be hashed."""
    results = {}

    def recall(*kinds):
        if (key := tuple([kind.name for kind in kinds])) not in results:
            results[key] = function(*kinds)
        return results[key]

    return recall


@pytest.fixture(scope="module", autouse=True)
def remembered_types():
    """Triton 3.7's interpreter spends a third of its time in working out the same few types and shapes."""
    if not (find_spec("triton") and version("triton").startswith("3.7.") and os.environ.get("TRITON_INTERPRET")):
        yield
        return
    from triton.language import block_type, tensor
    from triton.runtime import interpreter

    initialise, to_ir = tensor.__init__, block_type.to_ir
    for_interpreter = remembered(lambda kind: to_ir(kind, interpreter.interpreter_builder))

    @remembered
    def attributes_of(kind):
        initialise(blank := object.__new__(tensor), None, kind)
        return vars(blank)

    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(
            tensor, "__init__", lambda self, handle, type: vars(self).update(attributes_of(type), handle=handle)
        )
        patched.setattr(block_type, "with_element_ty", remembered(block_type.with_element_ty))
        patched.setattr(block_type, "to_ir", lambda self, builder: for_interpreter(self))
        patched.setattr(interpreter, "_get_np_dtype", remembered(interpreter._get_np_dtype))
        yield
