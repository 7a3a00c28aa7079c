"""SIG(0) transaction signatures (RFC 2931)."""

from otbr_srpl.srp.errors import UpdateError
from otbr_srpl.srp.keys import PrivateKey, PublicKey
from otbr_srpl.srp.model import Key, Update
from otbr_srpl.srp.update import SIG_FIELDS
from otbr_srpl.system.text import duration
from otbr_srpl.wire.codes import CLASS_ANY, TYPE_SIG, Rcode
from otbr_srpl.wire.message import RECORD_FIELDS
from otbr_srpl.wire.name import ROOT, Name
from otbr_srpl.wire.serial import serial_greater


class BadSignatureError(UpdateError):
    """The signature was checked, at some cost, and is wrong."""


def verify(update: Update, key: Key, loaded: PublicKey | None = None) -> PublicKey:
    """Raise `UpdateError` unless `key` signed the update. The key tag is ignored: OpenThread leaves it 0.

    The result may be given as `loaded` with the same key, which saves up to half a verification.
    """
    algorithm = update.signature.algorithm
    if algorithm != key.algorithm:
        rule = f"the signature uses algorithm {algorithm} and the KEY {key.algorithm}"
        raise UpdateError(Rcode.REFUSED, rule, update.host)
    try:
        loaded = loaded or PublicKey(key)
        _check_value(update, update.wire, update.signature.value, loaded)
    except ValueError as error:
        raise BadSignatureError(Rcode.REFUSED, f"the KEY is unusable: {error}", update.host) from None
    return loaded


def verify_renewal(first: Update, wire: bytes, key: PublicKey) -> None:
    """`verify`, for a message that differs from `first` only in its ID and its signature's value."""
    _check_value(first, wire, wire[-len(first.signature.value) :], key)


def _check_value(update: Update, wire: bytes, value: bytes, key: PublicKey) -> None:
    prefix = update.signature.prefix
    message = _count_additionals(wire[: update.signature.offset], -1)
    if key.made(value, prefix + message):
        return
    # RFC 2931 hashes the signer's name in lower case. OpenThread hashes it as written, and Matter's host
    # names are in upper case.
    canonical = prefix[: SIG_FIELDS.size] + prefix[SIG_FIELDS.size :].lower()
    if canonical == prefix or not key.made(value, canonical + message):
        raise BadSignatureError(Rcode.REFUSED, "the SIG(0) signature is wrong", update.host)


def check_time(update: Update, wall_time: float) -> None:
    """Raise `UpdateError` if the signature has validity times and they exclude `wall_time`."""
    now = int(wall_time) & 0xFFFFFFFF
    inception, expiration = update.signature.inception, update.signature.expiration
    if inception and serial_greater(inception, now, 32):
        rule = f"the signature is not valid for another {duration((inception - now) % (1 << 32))}"
    elif expiration and serial_greater(now, expiration, 32):
        rule = f"the signature expired {duration((now - expiration) % (1 << 32))} ago"
    else:
        return
    raise UpdateError(Rcode.REFUSED, f"{rule}; check the device's clock and this host's", update.host)


def sign(message: bytes, key: PrivateKey, signer: Name, inception: int = 0, expiration: int = 0) -> bytes:
    """`message` with a SIG(0) record appended. Zero times mean no limit, as from a device with no clock."""
    public = key.public
    prefix = SIG_FIELDS.pack(0, public.algorithm, 0, 0, expiration, inception, _key_tag(public)) + signer.key
    rdata = prefix + key.sign(prefix + message)
    record = ROOT.wire + RECORD_FIELDS.pack(TYPE_SIG, CLASS_ANY, 0, len(rdata)) + rdata
    return _count_additionals(message, +1) + record


def _count_additionals(message: bytes, change: int) -> bytes:
    return message[:10] + (int.from_bytes(message[10:12]) + change).to_bytes(2) + message[12:]


def _key_tag(key: Key) -> int:
    """RFC 4034, appendix B."""
    total = (sum(key.rdata[::2]) << 8) + sum(key.rdata[1::2])
    return (total + (total >> 16)) & 0xFFFF
