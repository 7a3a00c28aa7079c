"""Nothing but a parser's own error escapes it: `Target.run` lets every other one fail the test."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.fuzz.table import TARGETS
from tests.lab.mutation import mutations


@pytest.mark.parametrize("name", TARGETS)
def test_damaged_input_raises_only_the_parsers_own_error(name):
    target = TARGETS[name]
    seeds = target.seeds()
    assert seeds

    @settings(max_examples=150)
    @given(mutations(seeds) | st.sampled_from(seeds) | st.binary(max_size=64))
    def attempt(data):
        target.run(data)

    attempt()
