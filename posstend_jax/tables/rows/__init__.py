"""The rows to leave out."""
