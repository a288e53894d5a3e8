"""The repairs of uneven light: the correction, its model, and robust statistics."""
