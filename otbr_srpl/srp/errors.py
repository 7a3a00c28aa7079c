"""The one exception that turns an update down."""

from otbr_srpl.wire.codes import Rcode
from otbr_srpl.wire.name import Name


class UpdateError(Exception):
    """An update broke a rule. It carries the RCODE to answer with and, once known, the host's name."""

    def __init__(self, rcode: Rcode, rule: str, host: Name | None = None) -> None:
        super().__init__(rule)
        self.rcode = rcode
        self.rule = rule
        self.host = host
