"""What can go wrong at an instrument. Each message says what happened and what to do."""

from gonio.errors import GonioError


class FaultError(GonioError):
    """A fault that needs the operator. The run stops and can be resumed."""


class PassingFaultError(FaultError):
    """A fault that may be gone at the next try. The reading is thrown away and taken again."""


class LinkError(PassingFaultError):
    """No reply, a malformed one, or a lost connection. The link stays unusable until reopened."""


class InterlockError(PassingFaultError):
    """A condition worth waiting for, such as an open door."""


class EmergencyStopError(FaultError):
    """Never retried, and never resumed without the operator."""


class InterruptError(GonioError):
    """A job was cancelled by a pause or a stop."""
