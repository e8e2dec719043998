"""The tables and remarks that the terminal, the HTML report and a notebook all show."""
