import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from otbr_srpl.thread.rcp.identity import RESERVE, Identity, Record
from tests.lab.radio.network import HOME

FIRST_FORMAT = {
    "format": 1,
    "eui64": "18b4300000000001",
    "extended_address": "0211223344556677",
    "interface_id": "8e99aabbccddeeff",
    "counter": 32768,
    "parent": "ce736412a3f9f6de",
    "network": "0102030405060708",
    "key_sequence": 3,
    "pending_dataset": HOME.to_wire().hex(),
}


def read(folder, fields):
    (path := folder / "rcp.json").write_text(json.dumps(fields))
    return Record.read(path)


def test_the_first_format_is_read_and_written(tmp_path):
    record = read(tmp_path, FIRST_FORMAT)
    assert (record.counter, record.key_sequence, record.pending) == (32768, 3, HOME)
    assert json.loads(record.to_wire()) == FIRST_FORMAT
    assert HOME.network_key.hex() not in repr(record)


def test_a_restored_identity_is_of_no_use_until_a_new_block_is_on_disk(tmp_path):
    identity = read(tmp_path, FIRST_FORMAT).identity()
    assert identity.exhausted
    identity.reserved(read(tmp_path, {**FIRST_FORMAT, "counter": identity.wanted_limit}))
    assert (identity.exhausted, identity.take(), identity.limit) == (False, 32768, 32768 + RESERVE)


def test_a_block_reserved_for_a_former_address_does_not_count(tmp_path):
    record = read(tmp_path, FIRST_FORMAT)
    identity = record.identity()
    identity.renew()
    identity.reserved(record)
    assert (identity.counter, identity.limit) == (0, RESERVE)


def test_the_counter_never_wraps():
    identity = Identity(counter=0xFFFFFFF0, limit=0xFFFFFFF0)
    identity.limit = identity.wanted_limit
    assert identity.exhausted


@pytest.mark.parametrize(
    "change",
    [
        {"format": 2},
        {"counter": -1},
        {"counter": 1.5},
        {"extended_address": "02"},
        {"pending_dataset": "0000"},
    ],
    ids=str,
)
def test_a_file_that_cannot_be_trusted_is_not_used(tmp_path, caplog, change):
    assert read(tmp_path, {**FIRST_FORMAT, **change}) is None
    assert "takes a new address" in caplog.text


JSON = st.none() | st.integers() | st.text(max_size=4) | st.lists(st.integers(), max_size=1)


@given(JSON | st.dictionaries(st.sampled_from(list(FIRST_FORMAT)), JSON).map(lambda d: FIRST_FORMAT | d))
def test_reading_never_raises(tmp_path, fields):
    record = read(tmp_path, fields)
    assert record is None or record.to_wire()
