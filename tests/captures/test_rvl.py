import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from splathloc.captures.bags.depth import decode_rvl
from splathloc.errors import InputError
from tests.captures.bags import rvl
from tests.captures.damage import SEEDED

COUNTS = np.uint16([[0, 0, 1500, 1498], [0, 65535, 1, 0]])
PACKED = bytes.fromhex("040000000200000031e58f223baf992a0031ffff")  # by ROS's RvlCodec::CompressRVL


def test_what_ros_writes_is_read():
    np.testing.assert_array_equal(decode_rvl(PACKED, "depth"), COUNTS)
    assert rvl(COUNTS) == PACKED


@SEEDED
@given(arrays(np.uint16, array_shapes(min_dims=2, max_dims=2), elements=st.just(0) | st.integers(0, 65535)))
def test_any_image_comes_back(counts):
    np.testing.assert_array_equal(decode_rvl(rvl(counts), "depth"), counts)


@pytest.mark.parametrize("length", range(len(PACKED)))
def test_data_that_is_cut_short_is_refused(length):
    with pytest.raises(InputError, match="depth cannot be decoded"):
        decode_rvl(PACKED[:length], "depth")


@SEEDED
@given(st.binary(max_size=24))
def test_any_bytes_give_an_image_or_a_refusal(content):
    try:
        counts = decode_rvl(PACKED[:8] + content, "depth")
    except InputError:
        return
    assert counts.shape == COUNTS.shape
