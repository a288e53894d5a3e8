"""Edge maps: their detectors, the size at which they are found, and their thinning."""
