"""Stripes: their direction, whether there are any, and their strength."""
