"""The exceptions that this package raises."""


class BlackBoxError(Exception):
    """Base of every error that this package raises."""


class ModelError(BlackBoxError, ValueError):
    """The Pyomo model cannot be solved as it stands."""


class WiringError(ModelError):
    """A function does not fit the inputs or outputs that were declared for it."""


class OptionError(BlackBoxError, ValueError):
    """An option is unknown or has an invalid value."""


class JournalError(BlackBoxError):
    """The journal cannot be read or written. The file is kept as it is."""


class DataError(BlackBoxError, ValueError):
    """Earlier data cannot be read without guessing."""


class StudyError(BlackBoxError, ValueError):
    """A study was asked or told something that does not fit. Its state is unchanged."""


class LoadError(BlackBoxError, ValueError):
    """A record cannot be loaded into this model. The model is unchanged."""
