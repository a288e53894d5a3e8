"""The compiler: it traces a Python loop, makes machine code of it, and runs that on threads."""
