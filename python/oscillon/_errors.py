"""One exception for each kind of failure."""


class OscillonError(Exception):
    """The base of all of oscillon's errors."""


class ConfigError(OscillonError, ValueError):
    """A setting or an argument is unknown, out of range, or at odds with another."""


class DataError(OscillonError, ValueError):
    """The examples, positions or given values cannot be used."""


class FileError(OscillonError, OSError):
    """A file cannot be read or written, or is no valid protocol or run."""


class UnstableError(OscillonError):
    """Training diverged, or most trajectories escaped."""


class DeviceError(OscillonError):
    """A backend is missing, or a device answered wrongly."""


class OscillonWarning(UserWarning):
    """The work went on, but its result may not be what was meant."""
