"""What can go wrong at an instrument. Each message says what happened and what to do."""

from gonio.errors import GonioError


class FaultError(GonioError):
    """A fault that needs the operator. The run stops and can be resumed."""


class PassingFaultError(FaultError):
    """A transient fault. The readings in progress are discarded, and the step is tried again."""


class LinkError(PassingFaultError):
    """No reply, a malformed one, or a lost connection. The link stays unusable until reopened."""


class InterlockError(PassingFaultError):
    """The door is open, or the room's temperature is out of range. A run waits for it to end."""


class EmergencyStopError(FaultError):
    """An emergency stop. It is never retried, and never resumed without the operator."""


class InterruptError(GonioError):
    """A job was cancelled before it had ended."""


class PlannedInterruptError(InterruptError):
    """A job was cancelled by a pause or at the end of a plan, which Bluesky counts as success."""
