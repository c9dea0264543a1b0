"""COLMAP's databases and sparse models."""
