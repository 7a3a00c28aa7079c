"""The one exception that reading DNS data raises."""


class WireError(ValueError):
    """The bytes or text are not well-formed DNS data."""
