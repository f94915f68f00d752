"""Helpers that know nothing of bodies: arrays, users' functions, devices and random numbers."""
