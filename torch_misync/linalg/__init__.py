"""Tensor and graph algorithms that know nothing of rotations. Private."""
