"""The package's warnings."""


class ConvergenceWarning(UserWarning):
    """Chains disagree or an estimate has not settled, so the result depends on the seed."""


class DataWarning(UserWarning):
    """The data can be used, but hold something that the user should know about."""
