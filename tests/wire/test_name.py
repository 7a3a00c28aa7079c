import dns.name
import pytest
from hypothesis import given
from hypothesis import strategies as st

from otbr_srpl.wire.errors import WireError
from otbr_srpl.wire.name import DEFAULT_SERVICE_ARPA, LOCAL, ROOT, Name, bytes_text
from otbr_srpl.wire.serial import serial_greater

labels = st.lists(st.binary(min_size=1, max_size=63), max_size=3)


def test_names_keep_their_case_and_compare_without_it():
    upper, lower = Name.from_text("A1B2.Local"), Name.from_text("a1b2.local.")
    assert upper == lower
    assert hash(upper) == hash(lower)
    assert str(upper) == "A1B2.Local."


def test_only_ascii_letters_fold():
    assert Name.from_text("É.local") != Name.from_text("é.local")


@pytest.mark.parametrize(
    ("label", "text"),
    [
        (b"Living room", "Living room"),
        (b"a.b\\c", r"a\.b\\c"),
        ("Küche".encode(), "Küche"),
        (b"\x1b[2J\n", r"\027[2J\010"),
        (b"\xff\x00", r"\255\000"),
        ("\u202e".encode(), r"\226\128\174"),
    ],
)
def test_a_label_is_printed_as_harmless_text(label, text):
    assert str(LOCAL.child(label)) == f"{text}.local."


@given(labels.filter(lambda parts: parts != [b"@"]))
def test_text_and_wire_forms_round_trip(parts):
    name = Name.from_labels(parts)
    assert name.labels == tuple(parts)
    assert name.wire == dns.name.Name([*parts, b""]).to_wire()
    assert Name.from_text(str(name)).wire == name.wire
    assert Name.from_wire(name.wire + b"rest").wire == name.wire


@given(st.binary())
def test_any_bytes_become_printable(data):
    assert bytes_text(data).isprintable()


def test_a_suffix_counts_only_at_a_label_boundary():
    assert not Name.from_labels([b"x\x05local"]).is_under(LOCAL)
    assert LOCAL.child(b"x").is_under(LOCAL)
    assert LOCAL.is_under(ROOT)


def test_rebase():
    name = DEFAULT_SERVICE_ARPA.child(b"Lamp", b"_matter", b"_tcp")
    assert str(name.rebase(DEFAULT_SERVICE_ARPA, LOCAL)) == "Lamp._matter._tcp.local."
    with pytest.raises(WireError, match="not under"):
        name.rebase(LOCAL, ROOT)


@pytest.mark.parametrize("text", ["a..b", "x" * 64, ".".join(["x" * 63] * 4), "a\\", "\\999"])
def test_bad_text_is_refused(text):
    with pytest.raises(WireError):
        Name.from_text(text)


@pytest.mark.parametrize(
    ("a", "b", "greater"), [(1, 0, True), (0, 255, True), (255, 0, False), (7, 7, False), (128, 0, False)]
)
def test_serial_arithmetic(a, b, greater):
    assert serial_greater(a, b, 8) is greater
