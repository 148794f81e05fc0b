"""The quicker way to write a large frame writes the same bytes."""

import msgpack
import numpy as np
import pytest

from filterbed.protocol import codec, messages


@pytest.mark.parametrize("size", [0, 255, 2**16 - 1, 2**16, 2**20])
def test_a_large_frame_is_what_msgpack_writes(size):
    message = messages.Readings(b"token", 3, 70_000, np.random.default_rng(0).bytes(size))
    frame = codec.encode_large(message)
    assert frame == msgpack.packb(["readings", *message])
    assert codec.decode(memoryview(frame)) == message
