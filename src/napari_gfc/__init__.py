"""Edit images through their gradients."""
