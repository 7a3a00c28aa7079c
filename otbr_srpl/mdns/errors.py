"""What can go wrong between us and Avahi."""


class BusLost(Exception):
    """D-Bus or Avahi is not there, or no longer answers. The message says which."""


class CallRefused(Exception):
    """A call was answered with an error. The message is the last part of the error's name."""
