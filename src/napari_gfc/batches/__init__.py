"""One recipe on many images.

`planning` lists the images and their outputs, and asks the `ledger` which are up to date. `running`
hands the others to `workers`. Each does its `work` in a folder of its own, from where only the main
process moves results to their places. The main process loads no torch.
"""
