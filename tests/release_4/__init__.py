"""The record of version 0.4.0."""
