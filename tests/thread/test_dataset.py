import textwrap

import pytest

from otbr_srpl.thread.dataset import Dataset, DatasetError, Tlv
from tests.thread.spinel.helpers import HOME

HEX = HOME.to_wire().hex()


@pytest.mark.parametrize(
    "text",
    [
        HEX.upper(),
        f"{HEX}\r\nDone\r\n",
        f"> dataset active -x\n{HEX}\nDone\n> ",
        HOME.to_wire().hex(" "),
        "\n".join(textwrap.wrap(HEX, 79)),
        f' "{HEX}" ',
        f"\ufeff{HEX}\u00a0",
    ],
)
def test_hex_is_taken_as_people_paste_it(text):
    assert Dataset.from_text(text) == HOME


@pytest.mark.parametrize(
    "text", ["", "Done", HEX[:-1], HEX[:-2], HEX.replace("0", "O", 1), "Error 23: NotFound"]
)
def test_a_mistake_is_refused_without_repeating_the_key(text):
    with pytest.raises(DatasetError) as caught:
        Dataset.from_text(text).check_joinable()
    assert HOME.network_key.hex() not in str(caught.value)


def test_an_incomplete_dataset_is_told_what_it_lacks():
    with pytest.raises(DatasetError, match=r"(?i)channel.*network key|network key.*channel"):
        HOME.replace({Tlv.NETWORK_KEY: None, Tlv.CHANNEL: None}).check_joinable()


def test_unknown_tlvs_are_kept_and_the_key_is_never_shown():
    dataset = Dataset.from_wire(HOME.to_wire() + b"\xf0\x02hi")
    assert Dataset.from_wire(dataset.to_wire()).get(0xF0) == b"hi"
    assert HOME.network_key.hex() not in repr(dataset) and repr(HOME.network_key) not in repr(dataset)
