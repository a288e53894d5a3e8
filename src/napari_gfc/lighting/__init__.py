"""Uneven light: its model, robust estimates of it, and flicker along a stack."""
