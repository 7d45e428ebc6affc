"""The errors that battgrade raises on purpose. Each message is fit to show to a user as it is."""


class BattgradeError(Exception):
    """Base of all of them."""


class ConfigError(BattgradeError):
    """A setting is unusable. The message names the key, the cause and the remedy."""


class InputError(BattgradeError):
    """A file or table is unusable. The message names it, the cause and the remedy."""


class BenchFault(BattgradeError):
    """The instrument failed: a timeout, a garbled reply, a lost connection. Worth a retry."""


class Stopped(BattgradeError):
    """The run was told to stop."""
