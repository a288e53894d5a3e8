"""The dock widgets. Each describes its controls; `base` does all that they share."""
