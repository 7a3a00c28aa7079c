"""What can go wrong between the host and a dongle."""

from otbr_srpl.thread.spinel.constants import Status, name_of


class SpinelError(Exception):
    """The base of the others. If a driver lets one escape, the link resets the dongle and starts again."""


class MalformedError(SpinelError):
    """A frame or a value does not have the format that it should."""


class RefusedError(SpinelError):
    """The firmware answered with an error status."""

    def __init__(self, what: str, status: int) -> None:
        super().__init__(f"the firmware refused {what} with {name_of(Status, status)}")
        self.status = status


class NoAnswerError(SpinelError):
    """One request went unanswered. The connection lives on, unless that keeps happening."""


class ConnectionLostError(SpinelError):
    """The port is gone, or the dongle has reset itself or fallen silent. The connection is over."""
