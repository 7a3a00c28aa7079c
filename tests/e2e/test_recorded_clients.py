"""Real clients' recorded updates, played to the real process. dnspython reads back the records."""

import dns.message
import dns.rcode
import pytest

from tests.srp.bench import scenarios

SCENARIOS = scenarios("openthread-srp-updates.json") | scenarios("apple-srp-updates.json")

HOST = "7A3C51E0D2B49F68"
PAIRING, NODE = "5F1B0C2D9E8A7643._matterc._udp", "2906C908D115D362-00000000000000A1._matter._tcp"
COMMISSIONABLE = {
    f"_matterc._udp PTR {PAIRING}",
    *(f"{label}._sub._matterc._udp PTR {PAIRING}" for label in ("_L3840", "_S15", "_V65521", "_CM")),
    f"{PAIRING} SRV 0 0 5540 {HOST}",
    f'{PAIRING} TXT "D=3840" "CM=1" "VP=65521+32769" "SII=5000"',
}
OPERATIONAL = {
    f"_matter._tcp PTR {NODE}",
    f"_I2906C908D115D362._sub._matter._tcp PTR {NODE}",
    f"{NODE} SRV 0 0 5540 {HOST}",
    f'{NODE} TXT "SII=5000" "SAI=300" "T=0"',
}
FIRST, SECOND = {f"{HOST} AAAA fd11:22::a1"}, {f"{HOST} AAAA fd11:22::a2"}
ODD = r"Lamp\032v1\.2\032\195\169._hap._udp"
LAMP = {
    f"_hap._udp PTR {ODD}",
    f"{ODD} SRV 0 0 5683 lamp",
    f'{ODD} TXT ""',
    "lamp AAAA fd11:22::b1",
    "lamp AAAA fd11:22::b2",
}
RIVAL = {
    "_hap._udp PTR other._hap._udp",
    "other._hap._udp SRV 0 0 5683 LAMP",
    'other._hap._udp TXT ""',
    "lamp AAAA fd11:22::b3",
}
PRINTER = {
    "_ipps._tcp PTR srp-api-test._ipps._tcp",
    "srp-api-test._ipps._tcp SRV 0 0 256 srp-api-test",
    'srp-api-test._ipps._tcp TXT "0"',
    "srp-api-test A 10.77.0.3",
    "srp-api-test AAAA fd00:a::3",
}
RECORDS_AFTER_EACH_STEP = {
    "matter-commissioning": [
        set(),
        FIRST | COMMISSIONABLE,
        FIRST | COMMISSIONABLE | OPERATIONAL,
        FIRST | OPERATIONAL,
        SECOND | OPERATIONAL,
        set(),
    ],
    "odd-names": [LAMP, LAMP, set(), RIVAL],
    "plain": [PRINTER],
    "host-removed": [PRINTER, set()],
}


def served(router, names):
    found = set()
    for name in names:
        query = dns.message.make_query(f"{name}.default.service.arpa.", "ANY")
        for rrset in dns.message.from_wire(router.exchange(query.to_wire())).answer:
            for rdata in rrset:
                found.add(f"{name} {rrset.rdtype.name} {rdata}".replace(".default.service.arpa.", ""))
    return found


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_scenario(local_router, scenario):
    router = local_router(config={"srp": {"check_signature_time": False}}).start()
    expected = RECORDS_AFTER_EACH_STEP[scenario]
    names = {record.split()[0] for records in expected for record in records}
    for step, records in zip(SCENARIOS[scenario], expected, strict=True):
        for update in step["updates"]:
            reply = dns.message.from_wire(router.exchange(bytes.fromhex(update)))
            assert dns.rcode.to_text(reply.rcode()) == step["rcode"], step["what"]
        assert served(router, names) == records, step["what"]
    router.stop()
