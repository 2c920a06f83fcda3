"""Errors that a user can put right."""


class InputError(ValueError):
    """Bad input. The message names the thing, the cause and the way out."""


class MapError(InputError):
    """A map that is missing, damaged, too new, or built with other networks."""


class DamagedMap(MapError):
    """The files were read, and are wrong or too new. Reading them again cannot help."""


class MapChanged(InputError):
    """Another writer has replaced the version that a new one was made from."""
