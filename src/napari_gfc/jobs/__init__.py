"""An edit or a history, from files to a file. Commands and batches share it."""
