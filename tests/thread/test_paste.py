"""Datasets inside what people copy them from."""

import base64
import io
import json
import re
import sys
import textwrap
from pathlib import Path

import pytest

from otbr_srpl.cli import remote
from otbr_srpl.system.problem import Problem
from otbr_srpl.thread.dataset import MAX_TEXT, Dataset, DatasetError, Tlv
from otbr_srpl.thread.paste import hexes
from tests.thread.spinel.helpers import OTHER, recording

PRINTED = recording("ot-ctl-datasets")
HEX = PRINTED["hex"].split()[0]
MESH = Dataset.from_wire(bytes.fromhex(HEX))
WIRE = MESH.to_wire()
OTHER_HEX = OTHER.to_wire().hex()
PENDING = MESH.replace({Tlv.CHANNEL: b"\0\0\x0b", Tlv.PENDING_TIMESTAMP: bytes(8), Tlv.DELAY_TIMER: bytes(4)})
PROMPT = "pi@raspberrypi:~ $ "

# As ot-br-posix's src/rest/json.cpp writes it. Newer versions start each name in lower case.
REST = {
    "ActiveTimestamp": {"Seconds": 1, "Ticks": 0, "Authoritative": False},
    "NetworkKey": MESH.network_key.hex().upper(),
    "NetworkName": "OpenThread-0fa4",
    "ExtPanId": MESH.extended_pan_id.hex().upper(),
    "MeshLocalPrefix": str(MESH.mesh_local_prefix),
    "PanId": MESH.pan_id,
    "Channel": MESH.channel,
    "PSKc": MESH.pskc.hex().upper(),
    "SecurityPolicy": {
        "RotationTime": 672,
        "ObtainNetworkKey": True,
        "NativeCommissioning": True,
        "Routers": True,
        "ExternalCommissioning": True,
        "CommercialCommissioning": False,
        "AutonomousEnrollment": False,
        "NetworkKeyProvisioning": False,
        "TobleLink": True,
        "NonCcmRouters": False,
    },
    "ChannelMask": 134215680,
}

PASTES = {
    "prompts": f"{PROMPT}sudo ot-ctl dataset active -x\n{PRINTED['hex']}{PROMPT}",
    "a prompt of hex digits": f"{HEX}\nabe@cafe:~$ ",
    "colours": f"\x1b]0;pi: ~\x07\x1b[01;32mpi@pi\x1b[00m$ ot-ctl\n> \x1b[1m{HEX}\x1b[0m\r\nDone",
    "docker": f"root@3fa2c1de04b7:/app# ot-ctl dataset active -x\r\n{HEX}\r\nDone\r\nroot@3fa2c1de04b7:/app#",
    "a first try without sudo": f"connect session failed: Permission denied\n$ sudo !!\n{PRINTED['hex']}",
    "both forms": PRINTED["listing"] + PRINTED["hex"],
    "wrapped among prompts": f"{PROMPT}x\n" + textwrap.fill(HEX, 79) + f"\nDone\n{PROMPT}",
    "newlines lost": f"> dataset active -x{HEX}Done> ",
    "curl, then a prompt": f"$ curl -H Accept:text/plain pi:8081/node/dataset/active\n{HEX}dave@pc:~$",
    "a log with the time": f"12:01:05 {HEX} 12:01:06 ready",
    "twice": HEX + HEX,
    "twice, on two lines": f"{HEX}\n{HEX.upper()}",
    "with the pending one": f"{PENDING.to_wire().hex()}\nDone\n{HEX}\nDone",
    "Home Assistant's dialog": (
        "Network name: OpenThread-0fa4\nChannel: 21\nDataset id: 01HV3Z8D1E2F\nPan id: 0fa4\n"
        "Extended Pan id: 0d5d34bb00f6b869\nOTBR URL: http://core-openthread-border-router:8081\n"
        f"Active dataset TLVs: {HEX}"
    ),
    "Home Assistant's otbr/info": json.dumps(
        {"f00dcafef00dcafe": {"active_dataset_tlvs": HEX, "border_agent_id": "de" * 16, "channel": 21}}
    ),
    "one line of it": f'"active_dataset_tlvs": "{HEX}",',
    "Home Assistant's store": json.dumps({"data": {"datasets": [{"id": "01HV", "tlv": HEX}]}}, indent=2),
    "output in a JSON string": json.dumps({"stdout": f"\n{HEX}\r\nDone\r\n"}),
    "ESPHome": f"network:\n  enable_ipv6: true\nopenthread:\n  device_type: FTD\n  tlv: {HEX}  # home\n",
    "an environment file": f"export THREAD_DATASET={HEX}\nPORT=8081\n",
    "chip-tool": f"chip-tool pairing ble-thread 1 hex:{HEX} 20202021 3840",
    "an array in C": "uint8_t tlvs[] = {" + ", ".join(f"0x{byte:02x}" for byte in MESH.to_wire()) + "};",
    "busctl": f"ay {len(WIRE)} {' '.join(map(str, WIRE))}\n{PROMPT}",
    "a list in JSON": json.dumps({"tlvs": list(WIRE)}, indent=1),
    "Java's signed bytes": str([byte - 256 * (byte > 127) for byte in WIRE]),
    "hex without leading zeros": ", ".join(map(hex, WIRE)),
    "base64 in JSON": json.dumps({"dataset": base64.b64encode(WIRE).decode()}).replace("/", "\\/"),
    "base64, wrapped": f"{PROMPT}base64 dataset\n{base64.encodebytes(WIRE).decode()}{PROMPT}",
    "base64 for URLs": "?tlvs=" + base64.urlsafe_b64encode(WIRE).decode().rstrip("="),
    "UTF-16 read as UTF-8": f"{HEX}\r\n".encode("utf-16").decode(errors="replace"),
    "full-width digits": "".join(chr(ord(digit) + 0xFEE0) for digit in HEX),
    "a listing": f"{PROMPT}sudo ot-ctl dataset active\n{PRINTED['listing']}{PROMPT}",
    "a listing from Windows": PRINTED["listing"].replace("\n", "\r\n"),
}


def refusal(text):
    with pytest.raises(DatasetError) as caught:
        Dataset.from_text(text).check_joinable()
    assert MESH.network_key.hex()[:8] not in str(caught.value).lower()
    return Problem.of(caught.value)


@pytest.mark.parametrize("kind", PASTES)
def test_it_is_found(kind):
    assert Dataset.from_text(PASTES[kind]) == MESH


@pytest.mark.parametrize("indent", [None, "\t"])
@pytest.mark.parametrize("spell", [str, str.lower])
def test_the_rest_apis_json_is_a_dataset(indent, spell):
    text = spell(json.dumps(REST, indent=indent)).replace("openthread", "OpenThread")
    assert Dataset.from_text(f"$ curl pi:8081/node/dataset/active\n{text}$ ") == MESH.replace({74: None})


def test_numbers_may_have_passed_through_other_programs():
    text = json.dumps({**REST, "ActiveTimestamp": {"Seconds": "1", "Ticks": 0.0}, "PanId": "0x0fa4"})
    assert Dataset.from_text(text) == MESH.replace({74: None})


def test_a_name_in_json_is_read_as_json():
    text = json.dumps({**REST, "NetworkName": 'Café, "2"'})
    assert Dataset.from_text(text).network_name.decode() == 'Café, "2"'


@pytest.mark.parametrize(
    "text",
    [
        f"{HEX}\n{OTHER_HEX}",
        HEX + OTHER_HEX,
        json.dumps({"datasets": [{"tlv": HEX}, {"tlv": OTHER_HEX}, {"tlv": HEX}]}),
        json.dumps([REST, {**REST, "NetworkName": "Other", "Channel": 15}]),
    ],
    ids=["lines", "glued", "hex in JSON", "fields"],
)
def test_several_are_listed_by_name(text):
    listed = '2 different datasets here: "OpenThread-0fa4" on channel 21, "Other" on channel 15'
    assert listed in refusal(text).cause


@pytest.mark.parametrize(
    ("text", "cause", "remedy"),
    [
        (PRINTED["no_dataset"], "has no such dataset", "on the Thread network"),
        (f"{PROMPT}ot-ctl dataset active -x\n{PRINTED['no_dataset']}{PROMPT}", "NotFound", "ot-ctl"),
        (PRINTED["mistyped"], "did not understand", "dataset active -x"),
        (PRINTED["bad_flag"], "did not understand", "dataset active -x"),
        (PRINTED["no_agent"], "no running otbr-agent", "start the agent"),
        ("connect session failed: Permission denied", "may not open", "sudo"),
        ("sudo: ot-ctl: command not found", "has no ot-ctl", "border router"),
        (PRINTED["redacted"], "leaves out the network key", "dataset active -x"),
        (json.dumps({"NetworkKey": REST["NetworkKey"], "Channel": 15}), "no active timestamp", "text/plain"),
        (json.dumps({**REST, "NetworkName": None}), "no network name", "text/plain"),
        (json.dumps({**REST, "PanId": 1 << 16}), "panid cannot be read", "dataset active -x"),
        (PENDING.to_wire().hex(), "pending dataset", "dataset active -x"),
        (MESH.network_key.hex(), "looks like a network key", "dataset active -x"),
        (f"{PROMPT}x\n{HEX[:-2]}\nDone\n{PROMPT}", "cut short in its security policy", "copy all"),
        (f"{PROMPT}x\n{HEX[:-1]}\nDone\n{PROMPT}", "odd number", "copy all"),
        (f"{HEX[:-3]}7{HEX[-3:]}", "odd number", "copy all"),
        (
            f"{PROMPT}x\n{HEX.replace('c', 'ç', 1)}\n",
            "line 2 of the dataset has '\\xe7'",
            "dataset active -x",
        ),
        (f"{PROMPT}sudo ot-ctl dataset active -x", "no dataset in this text", "dataset active -x"),
        ("a\n\n\nb", "no dataset in this text", "dataset active -x"),
        (f"00000000: {HEX[:4]} {HEX[4:8]}\n00000010: {HEX[8:]}0", "start is missing", "dataset active -x"),
        (HEX[3:], "start is missing", "dataset active -x"),
        (" \r\nDone\r\n", "is empty", "dataset active -x"),
        (HEX.ljust(MAX_TEXT + 1), "longer than 65,536 characters", "only the part"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_is_named(text, cause, remedy):
    problem = refusal(text)
    assert cause in problem.cause and remedy in problem.remedy


@pytest.mark.parametrize(
    "filler", ["\n", " ", "0", "05 10 ", "\x1b]", '"a":', "a\u0301\u0316", "a.", "\\", "5 16 "]
)
def test_it_is_found_after_a_great_deal_of_anything(filler):
    assert Dataset.from_text(filler * ((MAX_TEXT - 300) // len(filler)) + f"\ntlv = {HEX}") == MESH


def test_the_work_grows_no_faster_than_the_text(monkeypatch):
    steps = []

    def counting(data, extended, iter_tlvs=hexes.iter_tlvs):
        for tlv in iter_tlvs(data, extended):
            steps.append(tlv)
            yield tlv

    monkeypatch.setattr(hexes, "iter_tlvs", counting)
    pieces = [f"{kind:02x}020510" for kind in range(256)] * 4
    refusal(" ".join(pieces))
    assert len(pieces) < len(steps) <= len(pieces) * (hexes.MAX_TLVS + 2)


FROM_A_PAGE = (Path(__file__).parents[1] / "data" / "dataset-no-break-spaces.txt").read_text("utf-8")
LISTING = FROM_A_PAGE.replace("\xa0", " ").replace("Home", "My Home")
SPACES = ["\xa0", "\u202f", "\u2009", "\u2003", "\u2007", "\u3000", "&nbsp;", "&#160;", "\xc2\xa0", "\udca0"]


def test_a_listing_from_a_web_page():
    dataset = Dataset.from_text(FROM_A_PAGE)
    dataset.check_joinable()
    assert (dataset.network_name, dataset.channel, dataset.pan_id) == (b"Home", 20, 0x1234)
    assert dataset.network_key.hex() == "a1b2c3d4e5f60718293a4b5c6d7e8f90"
    assert dataset.security_policy.hex() == "02a0f7f8"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_that_listing_on_standard_input_as_editors_save_it(monkeypatch, encoding):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(FROM_A_PAGE.encode(encoding))))
    assert Dataset.from_text(remote._read_input("dataset")) == Dataset.from_text(FROM_A_PAGE)


@pytest.mark.parametrize("space", SPACES, ids=ascii)
def test_any_space_does_for_a_space(space):
    forms = [
        LISTING,
        PRINTED["listing"],
        json.dumps(REST | {"NetworkName": "My Home"}, indent=2),
        " ".join(textwrap.wrap(HEX, 2)),
        ", ".join(map(str, WIRE)),
    ]
    for text in forms:
        assert Dataset.from_text(text.replace(" ", space)) == Dataset.from_text(text)
    with pytest.raises(DatasetError, match="NotFound"):
        Dataset.from_text(PRINTED["no_dataset"].replace(" ", space))


@pytest.mark.parametrize(
    "line",
    [
        "> {}: {}\n",
        "{}: {} ",
        "{}:\xa0{}<br>",
        "{}\xa0: {}\n",
        "{}：{}\n",
        "{}\t{}\n",
        "| {} | `{}` |\n",
        "- **{}:** {}\n",
        "Mar 01 22:30:01 pi ot-ctl[71]: {}: {}\n",
    ],
    ids=ascii,
)
def test_a_listing_as_mails_forums_and_logs_pass_it_on(line):
    for listing in (LISTING, PRINTED["listing"]):
        fields = [each.strip().split(": ") for each in listing.splitlines() if ": " in each]
        text = "".join(line.format(*field) for field in fields) + "Done"
        assert Dataset.from_text(text) == Dataset.from_text(listing)


def test_curly_quotes_hyphens_and_comments():
    straight = json.dumps(REST, indent=1)
    assert Dataset.from_text(re.sub('"(.*?)"', r"“\1”", straight)) == Dataset.from_text(straight)
    assert Dataset.from_text(straight.replace('"', "&quot;")) == Dataset.from_text(straight)
    assert Dataset.from_text(PRINTED["listing"].replace("Wake-", "Wake\u2011")) == MESH
    assert Dataset.from_text(LISTING.replace(": 20", ": 20  # was 15")) == Dataset.from_text(LISTING)


@pytest.mark.parametrize("name", ["Chez\xa0nous", "ＨＯＭＥ", "a – b", "Flat #2 *", "Channel: 5"])
def test_a_networks_own_name_is_kept_letter_for_letter(name):
    for text in (
        LISTING.replace("My Home", name),
        json.dumps(REST | {"NetworkName": name}, ensure_ascii=False),
    ):
        assert Dataset.from_text(text).network_name == name.encode()
