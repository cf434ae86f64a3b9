"""Machine instructions that Python cannot express, added through Numba's extension interface."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


@intrinsic
def trailing_zeros(typing_context: Any, bits: Any) -> Any:
    """Return the index of the lowest set bit."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], context.get_constant(types.boolean, False))

    return bits(bits), generate


@intrinsic
def fetch_and_add(typing_context: Any, address: Any, amount: Any) -> Any:
    """Atomically add `amount` to the int64 at `address`, and return its previous value."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = builder.inttoptr(
            arguments[0], context.get_value_type(types.CPointer(types.int64))
        )
        return builder.atomic_rmw("add", pointer, arguments[1], "seq_cst")

    return types.int64(address, types.int64), generate


@intrinsic
def call(typing_context: Any, address: Any, values: Any) -> Any:
    """Call the `Linked` kernel at `address` with a tuple of arguments."""
    kinds = [types.int64 if isinstance(kind, types.Integer) else kind for kind in values]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = [builder.extract_value(arguments[1], index) for index in range(len(kinds))]
        function = ir.FunctionType(ir.VoidType(), [part.type for part in parts])
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), parts)
        return context.get_dummy_value()

    return types.void(address, types.Tuple(kinds)), generate
