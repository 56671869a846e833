"""``compile=True``: a pass over the data is traced, autograd and all, and fused by `torch.compile`.

A pass is an ordinary function marked `fusable`. It runs as it is written, except in a thread that
has entered a `Fusion`.
"""

import inspect
import math
import threading
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Beyond this length a sum in float32 would be compiled again, in another form.
LONGEST_SUM = 4096
# Sizes to trace with. Equal ones would be taken to be always equal, and so would small ones to K.
_TRACED_SIZES, _PROBED_SIZES = (131, 320, 67, 71), (2, 3, 2, 2)
_OPTIONS = {
    "cpp_wrapper": True,  # the only wrapper that releases the GIL, so that threads can overlap
    "compile_threads": 1,  # leaves no pool of processes behind
    "max_fusion_size": 256,  # so that all the sums of a pass share one loop
}

_COMPILER = threading.RLock()  # tracing sets flags for the whole process
_THREAD = threading.local()
_TRACING = object()  # a thread's fusion while it is inside a pass


@dataclass(frozen=True)
class _Slot:
    """What a kernel needs to know of a tensor: a letter stands for an axis of any size."""

    shape: tuple[int | str, ...]
    dtype: torch.dtype
    device: torch.device


class _ByIdentity:
    """Stands in a key for an argument without a hash, such as a dataclass."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def _mapped(function: Callable[[Any], Any], nest: Any) -> Any:
    """Apply a function to everything in nested tuples, which may be named."""
    if not isinstance(nest, tuple):
        return function(nest)
    return getattr(nest, "_make", tuple)([_mapped(function, part) for part in nest])


def _leaves(nest: Any) -> list[Any]:
    leaves: list[Any] = []
    _mapped(leaves.append, nest)
    return leaves


def _filled(nest: Any, tensors: Iterable[Tensor]) -> Any:
    """Put tensors in the slots, and everything else back as it was."""
    given = iter(tensors)

    def restored(leaf: Any) -> Any:
        if isinstance(leaf, _Slot):
            return next(given)
        return leaf.value if isinstance(leaf, _ByIdentity) else leaf

    return _mapped(restored, nest)


def _emptied(nest: Any, letters: str, tensors: list[Tensor]) -> Any:
    """Put slots in place of the tensors, which are added to ``tensors``."""

    def described(leaf: Any) -> Hashable:
        if not isinstance(leaf, Tensor):
            return leaf if isinstance(leaf, Hashable) else _ByIdentity(leaf)
        tensors.append(leaf)
        spelled = letters.replace("*", "." * (leaf.dim() - len(letters) + 1))
        axes = zip(spelled.ljust(leaf.dim(), "."), leaf.shape, strict=False)
        shape = tuple(size if letter == "." else letter for letter, size in axes)
        return _Slot(shape, leaf.dtype, leaf.device)

    return _mapped(described, nest)


class _Call(NamedTuple):
    """A function, and its arguments with a `_Slot` in place of each tensor."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    def on(self, *tensors: Tensor) -> Any:
        with _entered(_TRACING), torch.enable_grad():
            return self.function(*_filled(self.arguments, tensors))

    @property
    def slots(self) -> list[_Slot]:
        return [leaf for leaf in _leaves(self.arguments) if isinstance(leaf, _Slot)]

    def examples(self, sizes: tuple[int, ...]) -> list[Tensor]:
        letters = sorted({n for slot in self.slots for n in slot.shape if isinstance(n, str)})
        size_of = dict(zip(letters, reversed(sizes[: len(letters)]), strict=True))
        examples = []
        for slot in self.slots:
            shape = [size_of[n] if isinstance(n, str) else n for n in slot.shape]
            values = torch.linspace(0.25, 0.75, math.prod(shape), device=slot.device)
            examples.append(values.view(shape).to(slot.dtype).clone())
        return examples


def _plain(argument: Any) -> Any:
    if isinstance(argument, list):
        return list(map(_plain, argument))
    return argument.tolist() if isinstance(argument, Tensor) else argument


class _Transcript(TorchFunctionMode):
    """Notes every operation, with the numbers that it was given."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: list[str] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        given = _mapped(_plain, (args, tuple((kwargs or {}).items())))
        self.lines.append(f"{getattr(func, '__name__', '')}{given}")
        return func(*args, **kwargs or {})


def _fingerprint(call: _Call) -> Hashable:
    """Identify a call by what it computes.

    A kernel holds a family's constants. So it serves any copy of that family, such as one sent to
    a worker, but not the same object once a constant has been changed.
    """
    examples = call.examples(_PROBED_SIZES)
    with _Transcript() as transcript:
        call.on(*examples)
    return call.function, tuple(call.slots), hash(tuple(transcript.lines))


class _Kernel:
    """One call, compiled for all sizes."""

    def __init__(self, call: _Call) -> None:
        from torch._dynamo import mark_static
        from torch.fx.experimental.proxy_tensor import make_fx

        def flat(*tensors: Tensor) -> list[Tensor]:
            results: list[Tensor] = []
            self.structure = _emptied(call.on(*tensors), "", results)
            return [result.detach() for result in results]

        examples = call.examples(_TRACED_SIZES)
        graph = make_fx(flat, tracing_mode="symbolic", _allow_non_fake_inputs=True)(*examples)
        graph.graph.eliminate_dead_code()
        graph.recompile()
        self.compiled = torch.compile(graph, dynamic=True, fullgraph=True, options=dict(_OPTIONS))
        for example, slot in zip(examples, call.slots, strict=True):
            mark_static(example, [axis for axis, n in enumerate(slot.shape) if isinstance(n, int)])
        self(examples)

    def __call__(self, tensors: list[Tensor]) -> Any:
        with torch.no_grad():
            return _filled(self.structure, self.compiled(*tensors))


_KERNELS: dict[Hashable, _Kernel] = {}


@contextmanager
def _global_state_kept() -> Iterator[None]:
    """On its first use the compiler adds warning filters, and turns distributions' checks off."""
    checking = Distribution._validate_args
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            yield
        finally:
            Distribution.set_default_validate_args(checking)


def _reason(error: Exception) -> str:
    cause = getattr(error, "inner_exception", error)
    return f"{type(cause).__name__}: {str(cause).strip().partition(chr(10))[0][:200]}"


class Fusion:
    """The kernels of one run, which its threads share.

    Parameters
    ----------
    announce : callable
        Told True before a kernel is compiled, and False after.

    Attributes
    ----------
    failure : str or None
        Why some passes ran eagerly after all.
    """

    def __init__(self, announce: Callable[[bool], None] = lambda compiling: None) -> None:
        self.announce = announce
        self.failure: str | None = None
        self._kernels: dict[_Call, _Kernel | None] = {}

    def entered(self) -> AbstractContextManager[None]:
        """Return a context in which this thread's `fusable` functions are fused."""
        return _entered(self)

    def _compiled(self, call: _Call) -> _Kernel | None:
        key = _fingerprint(call)
        if key not in _KERNELS and self.failure is None:
            self.announce(True)
            try:
                with _global_state_kept():
                    _KERNELS[key] = _Kernel(call)
            except Exception as error:  # no compiler, or a family that branches on its values
                self.failure = _reason(error)
            finally:
                self.announce(False)
        return _KERNELS.get(key)

    def run(self, call: _Call, tensors: list[Tensor]) -> Any:
        if call not in self._kernels:
            with _COMPILER:
                if call not in self._kernels:
                    self._kernels[call] = self._compiled(call)
        kernel = self._kernels[call]
        if kernel is None:
            return _eagerly(call, tensors)
        tensors = [tensor.contiguous().detach() for tensor in tensors]
        try:
            return kernel(tensors)
        except RuntimeError:  # torch refuses to run a kernel while another thread traces one
            with _COMPILER:
                return kernel(tensors)


@contextmanager
def _entered(fusion: object) -> Iterator[None]:
    before, _THREAD.fusion = getattr(_THREAD, "fusion", None), fusion
    try:
        yield
    finally:
        _THREAD.fusion = before


def unfused() -> AbstractContextManager[None]:
    """Return a context for passes that are too rare to repay kernels of their own."""
    return _entered(None)


def _eagerly(call: _Call, tensors: list[Tensor]) -> Any:
    with unfused():
        return call.function(*_filled(call.arguments, tensors))


def fusing() -> bool:
    """Tell whether this thread's `fusable` functions are being fused, or one is being traced."""
    return getattr(_THREAD, "fusion", None) is not None


def _has_a_lone_entry(call: _Call, tensors: list[Tensor]) -> bool:
    """Sizes of zero and one would need kernels of their own, and aren't worth them."""
    return any(
        isinstance(letter, str) and size < 2
        for slot, tensor in zip(call.slots, tensors, strict=True)
        for letter, size in zip(slot.shape, tensor.shape, strict=True)
    )


def fusable(**axes: str) -> Callable[[_Function], _Function]:
    """Mark a pure function of tensors as a pass that ``compile=True`` fuses.

    It may call autograd on leaves of its own, but must not read a tensor's values in Python or
    change its arguments. Arguments and results may be nested in tuples. Each value of an argument
    that is not a tensor gets a kernel of its own. A fused result has no gradient.

    Parameters
    ----------
    **axes : str
        For each argument, a letter for each axis whose size varies, and a dot for one whose size
        doesn't. Trailing dots may be left out, and a star stands for any number of dots.

    Examples
    --------
    >>> @fusable(x="PN", loc="P")
    ... def squares(x, loc):
    ...     return ((x - loc[:, None]) ** 2).sum(-1)
    >>> squares(torch.ones(2, 3), torch.zeros(2))
    tensor([3., 3.])
    """

    def decorate(function: _Function) -> _Function:
        signature = inspect.signature(function)

        @wraps(function)
        def fused_if_asked(*args: Any, **kwargs: Any) -> Any:
            fusion = getattr(_THREAD, "fusion", None)
            if not isinstance(fusion, Fusion):
                return function(*args, **kwargs)
            bound = signature.bind(*args, **kwargs)
            bound.apply_defaults()
            tensors: list[Tensor] = []
            given = bound.arguments.items()
            call = _Call(function, tuple(_emptied(a, axes.get(n, ""), tensors) for n, a in given))
            if _has_a_lone_entry(call, tensors):
                return _eagerly(call, tensors)
            return fusion.run(call, tensors)

        return cast(_Function, fused_if_asked)

    return decorate
