"""Shows stored results as an HTML page, in the terminal and in TensorBoard.

`tables` turns a summary into tables and remarks, which `page` and `terminal` both lay out. `figures` draws the
pictures, and `tensorboard` writes the curves. `advice` words the first screen of advice, from what `courses` reads of
it. `sweep` compares many jobs, with the `growth` of regret over the horizon.
"""
