import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from vbglmm._util.arrays import ordering


@settings(max_examples=50, derandomize=True, deadline=None)
@given(arrays(np.float32, array_shapes(max_dims=2, max_side=40), elements=st.floats(allow_nan=False, width=32)))
def test_ordering_sorts(values):
    values = values.astype(float)
    np.testing.assert_array_equal(np.take_along_axis(values, ordering(values), -1), np.sort(values))
