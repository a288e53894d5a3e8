"""The machinery that all edits share: from a call, through its planes, to the solver and back."""
