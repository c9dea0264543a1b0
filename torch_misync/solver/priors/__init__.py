"""Priors and gravity, whose noise and worth are only known once there is an answer."""
