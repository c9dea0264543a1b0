"""Formats that hold absolute poses, and no edges."""
