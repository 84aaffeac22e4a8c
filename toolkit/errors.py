"""What the toolkit raises."""


class InputError(ValueError):
    """A file or a signal cannot be used. The message names the cause."""
