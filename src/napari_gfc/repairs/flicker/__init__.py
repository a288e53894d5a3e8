"""Flicker and bleaching along a stack."""
