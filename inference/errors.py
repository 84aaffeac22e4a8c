"""What the backend raises."""


class DeclarationError(ValueError):
    """The model cannot be read. The message names the site and the mend."""


class UnsupportedModelError(DeclarationError):
    """The model was read, but this method cannot serve it."""


class ApproximationWarning(UserWarning):
    """A likelihood that parameters are inferred from is not exactly the model's."""


class InferenceError(RuntimeError):
    """A method broke down on the data. The message gives the time step."""


class ConvergenceWarning(UserWarning):
    """A sampler's own checks speak against its draws."""
