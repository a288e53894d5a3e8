"""What every function does with its arguments: checks, axes, dtypes and devices."""
