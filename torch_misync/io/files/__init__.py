"""Bytes, encodings and numbers: what every format needs of a file."""
