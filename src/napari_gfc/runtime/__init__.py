"""The process: its threads, OpenMP, forks, limits, host memory and interrupts."""
