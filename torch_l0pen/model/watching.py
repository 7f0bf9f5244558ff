"""What all code that watches a forward pass shares: hooks on modules, and names of operations."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import nn

#: These operations hand a tensor's values to Python, which may then take another path.
VALUE_READS = {
    *("item", "bool", "int", "float", "index", "tolist", "numpy", "array"),
    *("equal", "allclose", "is_nonzero", "contains"),
}
_OPERATORS = {"add", "sub", "mul", "truediv", "div", "pow"}


def operation_name(func: Any) -> str:
    """The name of a torch function, which is the same for `torch.add`, `+`, `+=` and `add_`."""
    name = getattr(func, "__name__", str(func))
    if name == "__get__":
        return func.__self__.__name__
    bare = name.strip("_")
    is_variant = name.startswith("__") and bare[0] in "ir" and bare[1:] in _OPERATORS
    return bare[1:] if is_variant else bare


@contextmanager
def watching(
    model: nn.Module,
    *,
    enter: Callable[..., None] | None = None,
    leave: Callable[..., None] | None = None,
) -> Iterator[None]:
    """A context in which hooks run around each module of the model.

    `enter(path, module, args, kwargs)` is called before a module runs, and `leave` afterwards, with
    the output as one more argument. TorchScript takes no hooks, and is left out.
    """
    with ExitStack() as stack:
        for path, module in model.named_modules():
            if isinstance(module, torch.jit.ScriptModule):
                continue
            if enter:
                hook = partial(enter, path)
                handle = module.register_forward_pre_hook(hook, prepend=True, with_kwargs=True)
                stack.enter_context(handle)
            if leave:
                hook = partial(leave, path)
                stack.enter_context(module.register_forward_hook(hook, with_kwargs=True))
        yield
