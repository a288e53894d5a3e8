"""Instruments' own formats, each through its library. Every reader gives lazy data."""
