"""Helpers for arrays, tracing, random numbers and the compiler."""
