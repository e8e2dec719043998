"""The `popctrl` command: it splits the command line, and has a module for each verb."""
