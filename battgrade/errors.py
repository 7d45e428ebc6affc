"""The errors that battgrade raises on purpose. Each message is fit to show to a user as it is."""


class BattgradeError(Exception):
    """Base of all of them."""


class ConfigError(BattgradeError):
    """A setting is unusable. The message names the key, the cause and the remedy."""


class InputError(BattgradeError):
    """A file or table is unusable. The message names it, the cause and the remedy."""


class BenchFault(BattgradeError):
    """The instrument failed: a timeout, a garbled reply, a lost connection. Worth a retry."""


class Trip(BattgradeError):
    """An interlock switched the channel off. Never retried."""


class Overheated(Trip):
    """A module is too hot or heats too fast, which endangers its neighbours too."""


class WrongModule(BattgradeError):
    """The module on the channel may not be the one that its id names."""


class Stopped(BattgradeError):
    """The run was told to stop."""
