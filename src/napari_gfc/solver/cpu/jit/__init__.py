"""A small compiler for vectorised loops, on llvmlite.

A loop is written with `tracing` (control flow), `lanes` (numbers) and `memory` (arrays).
`compiling` turns it into a C function, with `llvm` for the machine code, `cache` to keep that on
disk, and `arguments` to pass arrays. `team` runs it on several threads. `checks` and `bytecode`
catch a loop's mistakes.
"""
