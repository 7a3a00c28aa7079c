"""Damaged copies of valid messages, which reach deeper into a parser than random bytes do."""

from hypothesis import strategies as st


@st.composite
def mutations(draw, samples):
    data = bytearray(draw(st.sampled_from(samples)))
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(data)))
        new = draw(st.binary(max_size=3))
        data[start : start + draw(st.sampled_from([len(new), len(new), 0, 1, len(data)]))] = new
    return bytes(data)
