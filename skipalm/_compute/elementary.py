"""Elementary functions that LLVM can vectorise, unlike those of libm.

A whole fit with the Kullback-Leibler loss gains 1.9 times by them.
"""

from typing import Any

import numpy as np
from numba import types

from .jit import helper, intrinsic

_LN2 = 0.6931471805599453
_ROOT_HALF = 0x3FE6A09E667F3BCD  # The bits of sqrt(1/2).
_ROOT_HALF_32 = 0x3F3504F3
_SAME_SIZE = {
    types.float64: types.int64,
    types.int64: types.float64,
    types.float32: types.int32,
    types.int32: types.float32,
}


@intrinsic
def _reinterpret(_: Any, value: Any) -> Any:
    """Return the bits of a float as an int of its size, or the reverse."""
    kind = _SAME_SIZE[value]

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(kind))

    return kind(value), build


@helper
def scaled(z: complex, factor: float) -> complex:
    """Multiply by a real number, which Numba would make complex first."""
    return complex(z.real * factor, z.imag * factor)


@helper
def log(x: float) -> float:
    """Return the logarithm of a positive, normal ``x``, by the series of artanh."""
    bits = _reinterpret(np.float64(x))
    exponent = (bits - _ROOT_HALF) >> 52
    mantissa = _reinterpret(bits - (exponent << 52))
    s = (mantissa - 1) / (mantissa + 1)
    t = s * s
    tail = 1 / 11 + t * (1 / 13 + t * (1 / 15 + t * (1 / 17 + t / 19)))
    series = 1 + t * (1 / 3 + t * (1 / 5 + t * (1 / 7 + t * (1 / 9 + t * tail))))
    return np.int32(exponent) * _LN2 + 2 * s * series


@helper
def log32(x: float) -> np.float32:
    """Return the same in float32, with twice the lanes and half the terms."""
    real = np.float32
    bits = _reinterpret(real(x))
    exponent = np.int32(bits - _ROOT_HALF_32) >> 23
    mantissa = _reinterpret(np.int32(bits - (exponent << 23)))
    s = (mantissa - real(1)) / (mantissa + real(1))
    t = s * s
    tail = real(2 / 5) + t * (real(2 / 7) + t * real(2 / 9))
    return real(np.int32(exponent)) * real(_LN2) + s * (
        real(2) + t * (real(2 / 3) + t * tail)
    )


@helper
def exp(x: float) -> float:
    """Return the exponential of ``x``, which is first clipped to [-500, 500]."""
    x = 500.0 if x > 500 else -500.0 if x < -500 else x
    whole = np.rint(x / _LN2)
    r = x - whole * _LN2
    tail = 1 + r / 7 * (
        1 + r / 8 * (1 + r / 9 * (1 + r / 10 * (1 + r / 11 * (1 + r / 12))))
    )
    series = 1 + r * (
        1 + r / 2 * (1 + r / 3 * (1 + r / 4 * (1 + r / 5 * (1 + r / 6 * tail))))
    )
    return series * _reinterpret((np.int64(np.int32(whole)) + 1023) << 52)
