"""What the threshold, merging, painting and sharpening share."""
