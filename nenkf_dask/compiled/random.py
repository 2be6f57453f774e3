"""The kernel of ``nenkf_dask.streams.cycle_generator``: standard normal draws, from a stream per purpose and cycle.

The generator is SFC64 and the method is the ziggurat of Marsaglia and Tsang (2000), as in NumPy, whose draws these
match. NumPy's own generator cannot be given a new key inside a kernel, and costs an indirect call per draw.

The ziggurat covers the right half of the density with 256 layers of equal area, and draws a point in a random one.
Nearly always the point is under the density, and then its position is the draw. Layer 0 is the lowest, and holds the
tail. The others are numbered from the top down. One draw takes 64 random bits, which are, from the lowest: 8 for the
layer, 1 for the sign, and 52 for the position within the layer.
"""

import math
from typing import NamedTuple

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.compiled.jit import helper, inlined
from nenkf_dask.streams import DISCARDED_DRAWS, CyclePurpose, counter

# The purposes that kernels draw for, as plain numbers.
MODEL_NOISE = int(CyclePurpose.MODEL_NOISE)
FIRST_NOISE = int(CyclePurpose.FIRST_NOISE)
ROTATION = int(CyclePurpose.ROTATION)
MODEL_SEED = int(CyclePurpose.MODEL_SEED)

_counter = inlined(counter)

_LAYERS = 256
_POSITIONS = 2**52  # within a layer
_TAIL = 3.6541528853610087963519472518  # where the tail begins
_LAYER_AREA = _TAIL * math.exp(-0.5 * _TAIL**2) + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))


class Stream(NamedTuple):
    """The state of an SFC64 generator. A draw does not change it, but returns the next one."""

    a: np.uint64
    b: np.uint64
    c: np.uint64
    draws: np.uint64  # It goes up by one with each draw.


def _layer_edges() -> list[float]:
    """Say where each layer but the lowest ends. The first entry is the peak of the density, at 0."""
    edges = [_TAIL]
    for _ in range(_LAYERS - 2):
        below = edges[-1]
        edges.append(math.sqrt(-2 * math.log(_LAYER_AREA / below + math.exp(-0.5 * below**2))))
    return [0.0, *reversed(edges)]


_EDGES = _layer_edges()
_DENSITY = np.array([math.exp(-0.5 * edge**2) for edge in _EDGES])  # at the edges, without its constant factor
_WIDTHS = np.array([_LAYER_AREA / _DENSITY[-1], *_EDGES[1:]])
# The distance from one position to the next, by the bits of the layer and the sign.
_SIGNED_SPACING = np.concatenate([_WIDTHS, -_WIDTHS]) / _POSITIONS
# The positions of each layer below this one are under the density at any height.
_SURELY_INSIDE = (np.array([_TAIL, *_EDGES[:-1]]) / _WIDTHS * _POSITIONS).astype(np.int64)


@inlined
def next_bits(stream: Stream) -> tuple[np.uint64, Stream]:
    """Return 64 random bits, and the stream after them."""
    bits = stream.a + stream.b + stream.draws
    rotated = (stream.c << np.uint64(24)) | (stream.c >> np.uint64(40))
    a = stream.b ^ (stream.b >> np.uint64(11))
    b = stream.c + (stream.c << np.uint64(3))
    c = rotated + bits
    return bits, Stream(a, b, c, stream.draws + np.uint64(1))


@helper
def open_stream(key: Array, purpose: int, cycle: int) -> Stream:
    """Return the stream for one purpose in one cycle. ``key`` (2,) holds 128 bits."""
    stream = Stream(key[0], key[1], np.uint64(_counter(purpose, cycle)), np.uint64(1))
    for _ in range(DISCARDED_DRAWS):
        _, stream = next_bits(stream)
    return stream


@inlined
def _uniform(stream: Stream) -> tuple[float, Stream]:
    """Return a uniform draw from [0, 1), and the stream after it."""
    bits, stream = next_bits(stream)
    return float(bits >> np.uint64(11)) * 2.0**-53, stream


@inlined
def _candidate(bits: np.uint64) -> tuple[float, bool]:
    """Return a point in a random layer, and whether it is surely under the density, as 99 in 100 are."""
    layer = bits & np.uint64(_LAYERS - 1)
    layer_and_sign = bits & np.uint64(2 * _LAYERS - 1)
    position = np.int64((bits >> np.uint64(9)) & np.uint64(_POSITIONS - 1))
    return float(position) * _SIGNED_SPACING[layer_and_sign], position < _SURELY_INSIDE[layer]


@helper
def _near_edge(stream: Stream, bits: np.uint64) -> tuple[float, Stream]:
    """Finish a draw whose first candidate, that of ``bits``, may lie outside the density."""
    while True:
        draw, inside = _candidate(bits)
        if inside:
            return draw, stream
        layer = np.int64(bits & np.uint64(_LAYERS - 1))
        if layer == 0:  # The draw is from the tail, by rejection from an exponential distribution.
            is_negative = bits & np.uint64(2**17)  # NumPy takes the tail's sign from this bit.
            while True:
                first, stream = _uniform(stream)
                second, stream = _uniform(stream)
                excess = -math.log1p(-first) / _TAIL
                if -2 * math.log1p(-second) > excess * excess:
                    draw = -_TAIL - excess if is_negative else _TAIL + excess
                    return draw, stream
        # The density crosses this part of the layer, so a random height decides.
        fraction, stream = _uniform(stream)
        height = (_DENSITY[layer - 1] - _DENSITY[layer]) * fraction + _DENSITY[layer]
        if height < math.exp(-0.5 * draw * draw):
            return draw, stream
        bits, stream = next_bits(stream)


@helper
def fill_normal(stream: Stream, out: Array, rows: int, columns: int) -> Stream:
    """Fill ``out[:rows, :columns]`` row by row, and return the stream after the draws."""
    bits = np.uint64(0)
    one = np.uint64(1)  # The column is unsigned, which spares numba's test for a negative index.
    end = np.uint64(columns)
    for row in range(rows):
        values = out[row]
        column = np.uint64(0)
        while column < end:
            # The usual draws have a loop of their own. With no call in it, the stream stays in registers.
            while column < end:
                bits, stream = next_bits(stream)
                values[column], inside = _candidate(bits)
                if not inside:
                    break
                column += one
            if column < end:
                values[column], stream = _near_edge(stream, bits)
                column += one
    return stream
