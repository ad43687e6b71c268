"""The one error that a user is meant to see."""


class UserError(Exception):
    """A fault that the user can mend. Its message is one line, and names the cause and the cure."""
