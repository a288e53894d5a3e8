"""One edit a file. Each says how the gradient changes; `pipeline` and `plane` do the rest."""
