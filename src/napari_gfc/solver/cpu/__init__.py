"""The tuned CPU path: compiled twins of torch code, held equal to it by tests."""
