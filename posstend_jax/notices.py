"""The warning that every layer raises about data or results."""


class PosstendWarning(UserWarning):
    """The run finished, but the data limit what its result can support."""
