"""The mathematics, on float tensors whose last axes are solved and whose others are a batch."""
