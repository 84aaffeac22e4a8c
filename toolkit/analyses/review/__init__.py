"""Reads a result of `analyze` for the person with the recording: figures, findings and quality."""
