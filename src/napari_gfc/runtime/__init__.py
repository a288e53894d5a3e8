"""The process: its threads, OpenMP, host memory and interrupts."""
