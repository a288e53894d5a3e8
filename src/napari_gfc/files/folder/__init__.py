"""A folder of planes as one stack."""
