"""Edge maps: from gradients, from labels or learned, and their thinning."""
