"""Failures that are the user's to fix. Their messages say how."""


class ServiceError(Exception):
    """The service cannot start, or cannot do what a command asked."""


class ConfigError(ServiceError):
    """The configuration or a flag is wrong."""


class NotRunningError(ServiceError):
    """No service answers in the state folder."""
