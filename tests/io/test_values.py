import math
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pnp.errors import InputError
from pnp.io.values import parse_grid, parse_integer, parse_number, parse_size, parse_switch

ACCEPTED = {
    parse_number: [
        ("0.03", 0.03),
        ("0,03", 0.03),
        ("0,030", 0.03),
        ("1E-5", 1e-5),
        ("3 %", 0.03),
        ("7.65/255", 7.65 / 255),
        ("−2", -2.0),
        (np.float32(0.5), 0.5),
        (3, 3.0),
    ],
    parse_integer: [
        ("2", 2),
        (2.0, 2),
        ("010", 10),
        ("1e3", 1000),
        (np.int64(-4), -4),
        (2**70 + 1, 2**70 + 1),
    ],
    parse_size: [
        ("2GB", 2 * 10**9),
        ("500 mb", 5 * 10**8),
        ("1.5GiB", 3 * 2**29),
        ("2G", 2 * 10**9),
        ("1,5 GB", 15 * 10**8),
        (4096, 4096),
        (2e9, 2 * 10**9),
    ],
    parse_grid: [
        ("4", 4),
        (4, 4),
        ("2x3", (2, 3)),
        ("2 X 3", (2, 3)),
        ("2×3", (2, 3)),
        (["2", 3], (2, 3)),
        (np.array([2, 3]), (2, 3)),
    ],
    parse_switch: [
        (True, True),
        ("Yes", True),
        ("ON", True),
        ("off", False),
        ("false", False),
        (np.False_, False),
    ],
}
REFUSED = {
    parse_number: [True, None, "", "nan", math.inf, "1e999", "1/0", "1/2/3", "1,000", "10²", [1]],
    parse_integer: [1.5, "1.5", False, "two", "1,000"],
    parse_size: [0, "-1GB", "GB", "2XB", 1.5, "50%", True],
    parse_grid: [0, "2x0", "2x", "2x3x4", "1.5", "2,0", (), True],
    parse_switch: ["maybe", 2, None],
}


@pytest.mark.parametrize("parse", ACCEPTED)
def test_each_spelling_gives_its_value_and_type(parse):
    for spelling, value in ACCEPTED[parse]:
        assert repr(parse(spelling)) == repr(value)


@pytest.mark.parametrize("parse", REFUSED)
def test_refusals_say_what_to_write(parse):
    for spelling in REFUSED[parse]:
        with pytest.raises(InputError, match=r"expected|write"):
            parse(spelling)


SCALARS = st.one_of(
    st.text(), st.text("0123456789.,/%exX×-+ GiB"), st.integers(), st.floats(), st.none()
)


@pytest.mark.slow
@settings(derandomize=True, database=None, deadline=None, max_examples=400)
@given(SCALARS | st.lists(SCALARS, max_size=3))
def test_any_value_is_parsed_soundly_or_refused(value):
    with suppress(InputError):
        assert math.isfinite(parse_number(value))
    with suppress(InputError):
        assert type(parse_integer(value)) is int
    with suppress(InputError):
        assert parse_size(value) >= 1
    with suppress(InputError):
        assert np.min(parse_grid(value)) >= 1
    with suppress(InputError):
        assert type(parse_switch(value)) is bool
