"""The parts of `adjust_tone`: the lighting of a scene, and the curves that act on it."""
